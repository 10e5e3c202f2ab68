// Fallow turns the idle CPU and disk of servers that already run services into
// a batch cluster.
package main

import (
	"os"
	_ "time/tzdata" // zones by name, also on hosts without a zone database

	"github.com/fallow/fallow/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
