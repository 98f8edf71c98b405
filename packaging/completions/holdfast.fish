# fish completion for holdfast, holdfastd and holdfast-rib

function __holdfast_follows --argument-names command
    string split \n '
@WORDS@
' | string replace --filter --regex -- '^'(string escape --style=regex -- $command)':' '' | string split ' '
    test $pipestatus[2] = 0
end

function __holdfast_complete
    set --local words (commandline --current-process --tokenize --cut-at-cursor)
    if contains -- $words[-1] (__holdfast_follows 'before a file')
        __fish_complete_path (commandline --current-token)
    else if contains -- $words[-1] (__holdfast_follows 'before an interface')
        __fish_print_interfaces
    else
        set --local command (string replace --regex '.*/' '' -- $words[1])
        for word in $words[2..]
            __holdfast_follows "$command $word" >/dev/null; and set command "$command $word"
        end
        __holdfast_follows $command
    end
end

for program in holdfast holdfastd holdfast-rib
    complete --command $program --erase
    complete --command $program --no-files --arguments '(__holdfast_complete)'
end
