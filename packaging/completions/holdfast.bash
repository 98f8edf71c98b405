# bash completion for holdfast, holdfastd and holdfast-rib

_holdfast() {
    local -A follows
    local command words word
    while IFS=: read -r command words; do
        follows[$command]=$words
    done <<'WORDS'
@WORDS@
WORDS

    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
    if [[ " ${follows[before a file]} " == *" $previous "* ]]; then
        mapfile -t COMPREPLY < <(compgen -f -- "$current")
        compopt -o filenames 2>/dev/null
        return 0
    fi

    command=${COMP_WORDS[0]##*/}
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ ${follows[$command $word]+known} ]] && command+=" $word"
    done
    local -a offered
    read -ra offered <<<"${follows[$command]}"
    if [[ " ${follows[before an interface]} " == *" $previous "* ]]; then
        offered=(/sys/class/net/*)
    fi

    COMPREPLY=()
    for word in "${offered[@]##*/}"; do
        # holdfast's options would crowd out its objects.
        [[ $command == holdfast && $word == -* && -z $current ]] && continue
        [[ $word == "$current"* ]] && COMPREPLY+=("$word")
    done
    return 0
}

complete -F _holdfast holdfast holdfastd holdfast-rib
