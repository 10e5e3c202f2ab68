package cli

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
)

// tailFlags say how a client deals with slow nodes.
type tailFlags struct {
	hedge    hedgeFlag
	failFast bool
}

func (t *tailFlags) addTo(cmd *cobra.Command) *cobra.Command {
	t.hedge = "smart"
	cmd.PersistentFlags().Var(&t.hedge, "hedge", "when a slow read is also asked of another node: smart, off, or after a fixed time")
	cmd.PersistentFlags().BoolVar(&t.failFast, "fail-fast", true, "take slow nodes out of writes")
	return cmd
}

func (t *tailFlags) options() (opts []client.Option) {
	if t.hedge == "off" {
		opts = append(opts, client.WithoutHedging())
	} else if after, err := time.ParseDuration(string(t.hedge)); err == nil {
		opts = append(opts, client.WithStaticHedging(after))
	}
	if !t.failFast {
		opts = append(opts, client.WithoutFailFast())
	}
	return opts
}

type hedgeFlag string

func (h *hedgeFlag) String() string { return string(*h) }
func (h *hedgeFlag) Type() string   { return "when" }

func (h *hedgeFlag) Set(s string) error {
	if after, _ := time.ParseDuration(s); after <= 0 && s != "smart" && s != "off" {
		return errors.New("give smart, off or a time such as 50ms")
	}
	*h = hedgeFlag(s)
	return nil
}
