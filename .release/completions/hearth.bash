# Bash completion for hearth. Commands and flags are read from --help, so they match the binary.
_hearth() {
  local program=${1/#\~\//$HOME/} word=${COMP_WORDS[COMP_CWORD]} commands command=
  commands=$("$program" --help 2>/dev/null | sed -n 's/^  hearth \([a-z][a-z |]*[a-z]\).*/\1/p' | sed 's/  .*//; s/|//g')
  [[ $COMP_CWORD -gt 1 && " ${commands//$'\n'/ } " == *" ${COMP_WORDS[1]} "* ]] && command=${COMP_WORDS[1]}
  if [[ $word == -* ]]; then
    mapfile -t COMPREPLY < <(compgen -W "$("$program" ${command:+"$command"} --help 2>/dev/null |
      sed -n 's/^ \{1,\}\(-., \)\{0,1\}\(--[a-z-]*\).*/\2/p') --help" -- "$word")
  elif ((COMP_CWORD == 1)); then
    mapfile -t COMPREPLY < <(compgen -W "$commands" -- "$word")
  fi
}
complete -o default -F _hearth hearth
