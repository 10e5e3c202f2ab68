package client_test

import (
	"context"
	"fmt"
	"log"

	"github.com/fallow/fallow/client"
)

func ExampleClient_SubmitSpec() {
	c, err := client.Dial("")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = c.Close() }()

	id, err := c.SubmitSpec(context.Background(), &client.JobSpec{
		Files: []string{"scripts/parse.py"},
		Stages: []client.StageSpec{
			{Name: "parse", Input: []string{"/logs/*.gz"}, Run: "./parse.py"},
			{Name: "count", From: []string{"parse"}, Run: "uniq -c", Output: "/out/visits"},
		},
	})
	if err != nil {
		log.Print(err)
		return
	}
	if job, err := c.Wait(context.Background(), id, nil); err != nil {
		log.Print(err)
	} else {
		fmt.Println(job.State, job.Error)
	}
}

func ExampleJobSpec_YAML() {
	job := client.JobSpec{Name: "tidy", Schedule: "0 3 * * *", Timezone: "Europe/Oslo", Stages: []client.StageSpec{
		{Name: "strip", Input: []string{"/conf"}, Retries: new(0), Run: "sed 's/ #.*//'", Output: "/out/conf"},
	}}
	text, err := job.YAML()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s", text)
	// Output:
	// name: tidy
	// schedule: 0 3 * * *
	// timezone: Europe/Oslo
	// stages:
	//   - name: strip
	//     input:
	//       - /conf
	//     retries: 0
	//     run: 'sed ''s/ #.*//'''
	//     output: /out/conf
}
