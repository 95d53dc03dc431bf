version: "2"

run:
  allow-serial-runners: true
  relative-path-mode: gomod

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - asasalint
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gochecknoinits
    - gocognit
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign

  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go
        linters: [bodyclose, gocognit]
      # L is every Lua binding's name for the state.
      - { path: ^lua/, linters: [gocritic], text: 'captLocal: .L. should' }

  settings:
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{ allow-types-before: "*testing.T,testing.TB" }]
        - name: error-return
        - name: exported
          arguments: [disable-stuttering-check]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: time-equal
        - name: unreachable-code
        - name: var-declaration
    depguard:
      rules:
        engine:
          list-mode: lax
          files: ['${base-path}/engine/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/engine
          deny:
            - { pkg: github.com/hearthcache/hearth, desc: the engine imports nothing else of ours }
        module-predict:
          list-mode: lax
          files: ['${base-path}/modules/predict/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/predict
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        module-promote:
          list-mode: lax
          files: ['${base-path}/modules/promote/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/promote
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        module-querycache:
          list-mode: lax
          files: ['${base-path}/modules/querycache/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/querycache
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        module-servestale:
          list-mode: lax
          files: ['${base-path}/modules/servestale/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/servestale
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        module-stats:
          list-mode: lax
          files: ['${base-path}/modules/stats/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/stats
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        module-diskcache:
          list-mode: lax
          files: ['${base-path}/modules/diskcache/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/diskcache
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        module-sharedcache:
          list-mode: lax
          files: ['${base-path}/modules/sharedcache/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/modules/sharedcache
          deny:
            - { pkg: github.com/hearthcache/hearth/modules, desc: modules do not import each other }
        modules:
          list-mode: lax
          files: ['${base-path}/modules/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/engine
            - github.com/hearthcache/hearth/modules
          deny:
            - { pkg: github.com/hearthcache/hearth, desc: a module imports only the engine }
        protocol-admin:
          list-mode: lax
          files: ['${base-path}/protocols/admin/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/protocols/admin
            - github.com/hearthcache/hearth/protocols/internal
          deny:
            - { pkg: github.com/hearthcache/hearth/protocols, desc: protocols do not import each other }
        protocol-dns:
          list-mode: lax
          files: ['${base-path}/protocols/dns/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/protocols/dns
            - github.com/hearthcache/hearth/protocols/internal
          deny:
            - { pkg: github.com/hearthcache/hearth/protocols, desc: protocols do not import each other }
        protocol-http:
          list-mode: lax
          files: ['${base-path}/protocols/http/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/protocols/http
            - github.com/hearthcache/hearth/protocols/internal
          deny:
            - { pkg: github.com/hearthcache/hearth/protocols, desc: protocols do not import each other }
        protocol-resp:
          list-mode: lax
          files: ['${base-path}/protocols/resp/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/protocols/resp
            - github.com/hearthcache/hearth/protocols/internal
          deny:
            - { pkg: github.com/hearthcache/hearth/protocols, desc: protocols do not import each other }
        protocols:
          list-mode: lax
          files: ['${base-path}/protocols/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/engine
            - github.com/hearthcache/hearth/protocols
          deny:
            - { pkg: github.com/hearthcache/hearth, desc: a protocol imports only the engine and protocols/internal }
        lua:
          list-mode: lax
          files: ['${base-path}/lua/**', '!$test']
          allow:
            - github.com/hearthcache/hearth/engine
            - github.com/hearthcache/hearth/protocols
            - github.com/hearthcache/hearth/lua
          deny:
            - { pkg: github.com/hearthcache/hearth, desc: lua/ reaches modules through the engine }
        lua-core:
          list-mode: lax
          files: ['${base-path}/lua/internal/core/**', '!$test']
          deny:
            - { pkg: github.com/hearthcache/hearth/protocols, desc: the core knows no protocol }
            - { pkg: github.com/hearthcache/hearth/lua/internal/bind, desc: bindings build on the core }
            - { pkg: github.com/hearthcache/hearth/lua/internal/hooks, desc: hooks build on the core }
        lua-hooks:
          list-mode: lax
          files: ['${base-path}/lua/internal/hooks/**', '!$test']
          deny:
            - { pkg: github.com/hearthcache/hearth/protocols, desc: hooks reach a protocol through the engine }
            - { pkg: github.com/hearthcache/hearth/lua/internal/bind, desc: bindings build on hooks }
        interpreter:
          list-mode: lax
          files: ['$all', '!${base-path}/lua/**', '!$test']
          deny:
            - { pkg: github.com/yuin/gopher-lua, desc: only lua/ imports the interpreter }
