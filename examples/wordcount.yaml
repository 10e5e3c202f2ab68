# Counts the words in some text files:
#
#   fallow fs put *.txt /books/
#   fallow job run examples/wordcount.yaml
#   fallow fs cat '/out/words/part-*' | sort -rn | head
name: wordcount
stages:
  - name: split
    input: /books/*.txt     # each task gets whole lines on standard input
    run: tr -s '[:space:]' '\n' | awk 'NF { print $0 "\t1" }'
  - name: count
    from: split
    edge: shuffle           # lines with the same key, up to a tab, go to the same task
    tasks: 4
    combine: |              # runs in each task of split, so that less is shuffled
      awk -F'\t' '{ n[$1] += $2 } END { for (w in n) printf "%s\t%.0f\n", w, n[w] }'
    run: |
      awk -F'\t' '{ n[$1] += $2 } END { for (w in n) printf "%.0f %s\n", n[w], w }'
    output: /out/words      # a folder of part-* files, which must not exist yet
