bench:
  listen: 127.0.0.1:@PORT@
  redis: true
  preconnect: true
  servers:
    - 127.0.0.1:@ORIGIN@:1
