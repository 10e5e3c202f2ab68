package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const demoQuery = `CREATE EXTERNAL TABLE counts (line STRING) STORED AS TEXTFILE LOCATION '` + demoOutput + `';
CREATE TABLE words AS
  SELECT split_part(trim(line), ' ', 2) AS word, split_part(trim(line), ' ', 1)::BIGINT AS uses FROM counts;
SELECT lower(word[1]) AS initial, count(*), sum(uses) AS total, first(word ORDER BY uses DESC, word)
  FROM words GROUP BY initial ORDER BY total DESC, initial LIMIT 5;
`

// An initial is a row of demoQuery.
type initial struct {
	letter      string
	words, uses int
	commonest   string
}

func (d *demo) query(ctx context.Context, counts map[string]int) error {
	d.say("%s", demoQuery)
	rows, err := d.client.Query(ctx, demoQuery, nil)
	if err != nil {
		return err
	}
	defer closeInput(rows)
	var got []initial
	for rows.Next() {
		var i initial
		if err := rows.Scan(&i.letter, &i.words, &i.uses, &i.commonest); err != nil {
			return err
		}
		got = append(got, i)
	}
	if err := rows.Err(); err != nil {
		return err
	}
	table(d.stdout, got, "INITIAL WORDS USES COMMONEST", func(i initial) []any { return []any{i.letter, i.words, i.uses, i.commonest} })
	if want := topInitials(counts); !slices.Equal(got, want) {
		return fmt.Errorf("the query's rows differ from those worked out locally, which are %v", want)
	}
	d.say("\nThe script ran as %s. Every row matches the one worked out locally.", rows.JobID())
	return nil
}

// topInitials is demoQuery in Go.
func topInitials(counts map[string]int) []initial {
	byLetter := map[string]initial{}
	for _, word := range slices.Sorted(maps.Keys(counts)) {
		letter := strings.ToLower(word[:1])
		i := byLetter[letter]
		if counts[word] > counts[i.commonest] {
			i.commonest = word
		}
		byLetter[letter] = initial{letter, i.words + 1, i.uses + counts[word], i.commonest}
	}
	all := slices.SortedFunc(maps.Values(byLetter), func(a, b initial) int { return cmp.Or(b.uses-a.uses, cmp.Compare(a.letter, b.letter)) })
	return all[:min(len(all), 5)]
}
