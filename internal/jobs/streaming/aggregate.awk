# Reads sorted lines of FUNCTION:NAME, a tab and a value, and prints a result for
# each name. If it is partial, what it prints can be read again.
function fail(why) { print "aggregate: " key ": " why | "cat >&2"; failed = 1; exit 1 }

function exact(n) {
  if (n >= 2^53 || n <= -2^53) fail("whole numbers of 2^53 or more are not supported")
  return n
}

# double spells x as Java does, with the fewest digits that tell it from any other.
function double(x,  digits, s, part, e) {
  for (digits = 1; (s = sprintf("%." digits "e", x)) + 0 != x && digits < 16; digits++) continue
  split(s, part, "e")
  e = part[2] + 0
  if (e < -3 || e >= 7) return part[1] "E" e
  s = sprintf("%." (digits > e ? digits - e : 1) "f", x)
  return s ~ /\.[0-9]+0$/ ? substr(s, 1, length(s) - 1) : s
}

function finish() {
  if (kind == "DoubleValueSum") result = double(result)
  else if (kind !~ /^String/) result = sprintf("%.0f", result)
  if (!partial) print substr(key, length(kind) + 2), result
  else if (kind != "UniqValueCount") print key, result
}

{
  at = index($0, "\t")
  value = substr($0, at + 1)
  if (first = (NR == 1 || substr($0, 1, at - 1) != key)) {
    if (NR > 1) finish()
    key = substr($0, 1, at - 1)
    kind = substr(key, 1, index(key, ":") - 1)
    result = 0
  }
  if (kind ~ /^LongValue(Sum|Max|Min)$/) {
    if (value !~ /^[-+]?[0-9]+$/) fail("\"" value "\" is not a whole number")
    n = exact(value + 0)
    if (kind == "LongValueSum") result = exact(result + n)
    else if (first || (kind == "LongValueMax" ? n > result : n < result)) result = n
  } else if (kind == "DoubleValueSum") {
    if (value !~ /^ *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *$/) fail("\"" value "\" is not a number")
    result += value
  } else if (kind == "StringValueMax" || kind == "StringValueMin") {
    if (first || kind == "StringValueMax") result = value
  } else if (kind == "UniqValueCount") {
    if (first || value != previous) { result++; if (partial) print }
    previous = value
  } else fail("this is not a supported function, a colon and a name")
}

END { if (NR && !failed) finish() }
