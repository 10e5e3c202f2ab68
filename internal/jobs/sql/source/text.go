package source

import (
	"context"

	"github.com/fallow/fallow/internal/jobs/input"
)

type textFile struct{}

var errText = invalid("only Parquet files can be read")

func recognise(context.Context, input.File) (string, error) { return formatParquet, nil }
func (v *survey) describeCSV() error                        { return errText }
func (v *survey) describeJSON() error                       { return errText }
func (r *Reader) addText(context.Context, uint64, input.File, int64, int64) (int64, error) {
	return 0, errText
}
