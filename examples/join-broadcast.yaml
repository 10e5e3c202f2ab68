# Does what join.yaml does without a shuffle, provided that the users fit in memory.
name: join-broadcast
stages:
  - name: users
    input: /shop/users.tsv
    run: cat
  - name: join
    input: /shop/orders.tsv
    broadcast: users    # every task finds all of them in the file $FALLOW_BROADCAST
    run: |
      awk -F'\t' '
        FILENAME == ARGV[1] { name[$1] = $2; next }
        $1 in name { print $1 "\t" name[$1] "\t" $2 }' "$FALLOW_BROADCAST" -
    output: /out/join-broadcast
