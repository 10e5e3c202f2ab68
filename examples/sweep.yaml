# Works out what 1000 grows to at several rates of interest, and ranks the results.
name: sweep
stages:
  - name: grow
    sweep:              # a task for each combination, which it finds in these variables
      rate: [0.02, 0.05]
      years: 9..11
    run: awk "BEGIN { printf \"%.2f $rate $years\n\", 1000 * (1 + $rate) ^ $years }"
  - name: rank
    from: grow
    tasks: 1
    run: sort -rn
    output: /out/sweep
