# Finds the lines of some text files that match a pattern, in no particular order.
name: grep
env:
  PATTERN: '[Ff]allow|idle'
stages:
  - name: match
    input: /books/*.txt
    run: grep -E -e "$PATTERN" || test $? = 1   # 1 only says that nothing matched
    output: /out/grep
