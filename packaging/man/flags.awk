# Turns a daemon's --help into the paragraphs of a man page.

/^Options:/ { listing = 1; next }
!listing || !NF { next }
{
    sub(/^ +/, "")
    gsub(/\\/, "\\e")
}
/^-/ {
    flag = $0
    sub(/  .*/, "", flag)
    $0 = substr($0, length(flag) + 1)
    sub(/^ +/, "")
    gsub(/-/, "\\-", flag)
    print ".TP\n.B " flag
}
NF { print "\\&" $0 }
