package client_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/fallow/fallow/client"
)

// Rows arrive while the job runs, so only Err says that they were all.
func ExampleClient_Query() {
	report := func(ctx context.Context, c *client.Client) error {
		rows, err := c.Query(ctx, `
			SELECT region, count(*), avg(total) FROM '/raw/sales/*.csv'
			WHERE sold >= $since GROUP BY region ORDER BY region`,
			&client.QueryOptions{Parameters: map[string]any{"since": time.Now().AddDate(0, -1, 0)}})
		if err != nil {
			return err
		}
		defer func() { _ = rows.Close() }()
		for rows.Next() {
			var region string
			var sales int64
			var mean *float64 // nil for NULL
			if err := rows.Scan(&region, &sales, &mean); err != nil {
				return err
			}
			if mean != nil {
				fmt.Printf("%s: %d sales of about %.2f\n", region, sales, *mean)
			}
		}
		return rows.Err()
	}

	c, err := client.Dial("")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = c.Close() }()
	if err := report(context.Background(), c); err != nil {
		log.Print(err)
	}
}
