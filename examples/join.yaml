# Joins two tables of any size. Lines of users (id, name) and of orders (user's id,
# item) give lines of id, name and item. Tabs separate the fields.
name: join
stages:
  - name: users
    input: /shop/users.tsv
    run: awk -F'\t' '{ print $1 "\t1\t" $2 }'   # 1 sorts a user before their orders
  - name: orders
    input: /shop/orders.tsv
    run: awk -F'\t' '{ print $1 "\t2\t" $2 }'
  - name: join
    from: [users, orders]
    run: |
      awk -F'\t' '
        $2 == 1 { id = $1; name = $3 }
        $2 == 2 && $1 == id "" { print id "\t" name "\t" $3 }'   # "" has ids compared as text
    output: /out/join
