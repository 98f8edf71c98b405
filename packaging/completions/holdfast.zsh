#compdef holdfast holdfastd holdfast-rib

local -A follows
local command rest word previous=$words[CURRENT-1]
while IFS=: read -r command rest; do
    follows[$command]=$rest
done <<'WORDS'
@WORDS@
WORDS

if [[ " ${follows[before a file]} " == *" $previous "* ]]; then
    _files
elif [[ " ${follows[before an interface]} " == *" $previous "* ]]; then
    _net_interfaces
else
    command=${words[1]:t}
    for word in $words[2,CURRENT-1]; do
        (( ${+follows[$command $word]} )) && command+=" $word"
    done
    compadd -- ${=follows[$command]}
fi
