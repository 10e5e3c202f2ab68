# Sorts the lines of some text files by their bytes, first by what comes before any tab:
#
#   fallow fs cat '/out/sorted/part-*'
name: sort
stages:
  - name: read
    input: /books/*.txt
    run: cat
  - name: write
    from: read
    edge: sort      # each task's lines are sorted, and come before the next task's
    tasks: 3
    run: cat
    output: /out/sorted
