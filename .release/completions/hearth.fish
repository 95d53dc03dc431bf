# Fish completion for hearth. Commands and flags are read from --help, so they match the binary.
function __hearth_commands
    hearth --help 2>/dev/null | string replace -rf '^  hearth ([a-z]+(?: \| [a-z]+)*).*' '$1' | string split ' | '
end

function __hearth_flags
    set -l typed (commandline -opc)
    set -l subcommand
    contains -- "$typed[2]" (__hearth_commands); and set subcommand $typed[2]
    hearth $subcommand --help 2>/dev/null | string replace -rf '^ +(?:-., )?(--[a-z-]+).*?  +(.*)' '$1'\t'$2'
    echo --help
end

complete -c hearth -n 'test (count (commandline -opc)) = 1' -a '(__hearth_commands)'
complete -c hearth -n 'string match -q -- "-*" (commandline -ct)' -f -a '(__hearth_flags)'
