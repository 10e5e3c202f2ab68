package client

import "github.com/fallow/fallow/internal/wire"

// ReplaceJobs sends c's calls about jobs to a fake.
func ReplaceJobs(c *Client, jobs wire.JobsClient) { c.jobs = jobs }
