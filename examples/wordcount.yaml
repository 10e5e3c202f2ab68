# Counts the words in some text files:
#
#   fallow fs put *.txt /books/
#   fallow job run examples/wordcount.yaml
#   fallow fs cat '/out/words/part-*' | sort -rn | head
name: wordcount
stages:
  - name: split
    input: /books/*.txt     # each task gets whole lines on standard input
    run: tr -s '[:space:]' '\n' | sed '/^$/d'
  - name: count
    from: split
    edge: shuffle           # equal lines go to the same task, sorted
    tasks: 4
    run: uniq -c
    output: /out/words      # a folder of part-* files, which must not exist yet
