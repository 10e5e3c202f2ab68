package client_test

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"

	"github.com/fallow/fallow/client"
)

// The old report stays whole until Close has made the new one durable.
func ExampleClient_Create() {
	save := func(ctx context.Context, c *client.Client, report io.Reader) error {
		w, err := c.Create(ctx, "/reports/today.csv", &client.CreateOptions{Overwrite: true})
		if err != nil {
			return err
		}
		defer w.Abort() // does nothing after Close
		if _, err := io.Copy(w, report); err != nil {
			return err
		}
		return w.Close()
	}

	c, err := client.Dial("")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = c.Close() }()
	if err := save(context.Background(), c, os.Stdin); err != nil {
		log.Print(err)
	}
}

func ExampleClient_FS() {
	c, err := client.Dial("")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = c.Close() }()

	err = fs.WalkDir(c.FS(context.Background()), "reports", func(path string, _ fs.DirEntry, err error) error {
		fmt.Println(path)
		return err
	})
	if err != nil {
		log.Print(err)
	}
}
