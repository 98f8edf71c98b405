# Reads the help of all three programs, and prints a line "COMMAND:WORDS" with the words that may
# follow each command. The input has a line "== COMMAND" ahead of each help text.
#
# clap_complete cannot take its place: holdfast has iproute2's grammar, which clap cannot describe,
# and for the daemons it would lose the interface names after --port.

function offer(command, word) {
    if (!(command in words)) commands[++command_count] = command
    if (!index(words[command] " ", " " word " ")) words[command] = words[command] (word == "" ? "" : " " word)
}

function is_keyword(token) { return token ~ /^[a-z][a-z0-9_-]*$/ }

# Offers every keyword of a piece of grammar, and of the definitions that it names.
function offer_all(command, grammar,    tokens, count, i) {
    offer(command, "")
    count = split(grammar, tokens, " ")
    for (i = 1; i <= count; i++) {
        if (is_keyword(tokens[i])) offer(command, tokens[i])
        else if (tokens[i] in definitions && !((command, tokens[i]) in expanded)) {
            expanded[command, tokens[i]]
            offer_all(command, definitions[tokens[i]])
        }
    }
}

# The leading keywords of a usage line are verbs, and so is a leading choice between keywords.
function offer_usage(command, grammar,    verbs, count, i, rest) {
    sub(/^ +/, "", grammar)
    if (grammar ~ /^\[ ([{] )?show /) grammar = substr(grammar, 3)
    if (!match(grammar, /^([a-z]+|[{] [a-z]+( [|] [a-z]+)+ [}])( |$)/)) return offer_all(command, grammar)
    count = split(substr(grammar, 1, RLENGTH), verbs, " ")
    rest = substr(grammar, RLENGTH + 1)
    for (i = 1; i <= count; i++) if (is_keyword(verbs[i])) {
        offer(command, verbs[i])
        offer_usage(command " " verbs[i], rest)
    }
}

function finish_object(    i) {
    for (i = 1; i <= usage_count; i++) offer_usage(topic, usages[i])
    if (usage_count) offer(topic, "help")
    usage_count = 0
    split("", definitions)
}

/^== / { finish_object(); topic = substr($0, 4); in_grammar = topic ~ / /; next }

in_grammar && !NF { in_grammar = 0 }
in_grammar && /^(Usage:)? +holdfast / {
    object = substr(topic, length("holdfast") + 1) " "
    usages[++usage_count] = substr($0, index($0 " ", object) + length(object))
    defining = ""
    next
}
in_grammar && $2 == ":=" { defining = $1 }
in_grammar && defining != "" { definitions[defining] = definitions[defining] " " $0; next }
in_grammar { usages[usage_count] = usages[usage_count] " " $0; next }

topic == "holdfast" && /^  [a-z]/ { offer(topic, $1) }
topic !~ / / && /^ +-/ {
    gsub(/[][,]/, "")
    for (i = 1; $i ~ /^-/; i++) offer(topic, $i)
}

END {
    finish_object()
    for (i = 1; i <= command_count; i++) print commands[i] ":" substr(words[commands[i]], 2)
    print "before an interface:dev iif oif master --port"
    print "before a file:--config -f --run-dir -b -batch --batch file record decode replay"
}
