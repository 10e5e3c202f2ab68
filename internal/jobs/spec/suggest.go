package spec

import (
	"fmt"
	"strings"
)

// maxListed is the most choices that an error spells out.
const maxListed = 30

// suggest helps someone who typed word instead of one of choices: it offers the
// closest if that is close, and otherwise lists them under the name plural.
func suggest(word, plural string, choices []string) string {
	typed := []rune(strings.ToLower(word))
	best, bound := "", max(1, len(typed)/3)+1
	for _, choice := range choices {
		meant := []rune(strings.ToLower(choice))
		if len(typed)-len(meant) >= bound {
			continue // too far, and word may be huge
		}
		if d := distance(typed, meant); d < bound {
			best, bound = choice, d
		}
	}
	switch {
	case best != "":
		return fmt.Sprintf("did you mean %q?", best)
	case len(choices) == 0:
		return "there are no " + plural
	case len(choices) > maxListed:
		return fmt.Sprintf("it is none of the %d %s", len(choices), plural)
	}
	return fmt.Sprintf("the %s are: %s", plural, strings.Join(choices, ", "))
}

// distance counts the insertions, deletions, substitutions and swaps of
// neighbours that turn a into b.
func distance(a, b []rune) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		older, old, row = old, row, older
		row[0] = i + 1
		for j := range b {
			d := old[j]
			if a[i] != b[j] {
				d = 1 + min(d, old[j+1], row[j])
			}
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				d = min(d, older[j-1]+1)
			}
			row[j+1] = d
		}
	}
	return row[len(b)]
}
