package respdiff_test

// Commands are written with placeholders:
//
//	$s $h $l $S $z $x $g $p  a string, hash, list, set, sorted set, stream, geo or HyperLogLog key
//	$k                       a key of any type, in the same slot as the command's others
//	$K $T                    a string or set key in any slot
//	$v $f $i $n $d $t $X     a value, field or member, index, count, score, future time, stream id
//
// After " | " comes what two Redis servers disagree on themselves; see normalise.

const reads = `
GET $s
GET $s
get $s
MGET $K $K $K
GETRANGE $s $i $i
SUBSTR $s $i $i
STRLEN $s
LCS $s $s IDX
GETBIT $s $n
BITCOUNT $s
BITPOS $s 1
BITFIELD_RO $s GET u8 $n
EXISTS $K $k $K
TYPE $k
EXPIRETIME $k | time
PEXPIRETIME $k | time
TTL $k | time
PTTL $k | time
TOUCH $k $K
OBJECT ENCODING $h
DUMP $l
HGET $h $f
HGET $h $f
HMGET $h $f $f
HGETALL $h
HKEYS $h
HVALS $h
HLEN $h
HEXISTS $h $f
HSTRLEN $h $f
HRANDFIELD $h 100 | unordered
HSCAN $h 0
LINDEX $l $i
LLEN $l
LPOS $l $v
LRANGE $l $i $i
SORT_RO $l ALPHA
SCARD $S
SISMEMBER $S $f
SMISMEMBER $S $f $f
SMEMBERS $S | unordered
SDIFF $T $T $T | unordered
SINTER $T $T | unordered
SUNION $T $T | unordered
SINTERCARD 2 $S $S
SRANDMEMBER $S 100 | unordered
ZCARD $z
ZCOUNT $z -inf $d
ZSCORE $z $f
ZMSCORE $z $f $f
ZRANK $z $f
ZREVRANK $z $f
ZRANGE $z $i $i WITHSCORES
ZREVRANGE $z 0 -1
ZRANGEBYSCORE $z -inf +inf WITHSCORES LIMIT 0 $n
ZLEXCOUNT $z - +
ZDIFF 2 $z $z WITHSCORES
ZINTER 2 $z $z
ZUNION 2 $z $z WITHSCORES
ZINTERCARD 2 $z $z
ZSCAN $z 0
XLEN $x
XRANGE $x - +
XREVRANGE $x + - COUNT $n
XREAD COUNT 2 STREAMS $x $x 0 0
XINFO GROUPS $x
XPENDING $x group
GEODIST $g $f $f km
GEOHASH $g $f
GEOPOS $g $f $f
GEOSEARCH $g FROMLONLAT 3 3 BYRADIUS 900 km ASC WITHDIST
GEORADIUS_RO $g 3 3 900 km ASC
PFCOUNT $p
EVAL_RO return(redis.call('get',KEYS[1])) 1 $s
`

const writes = `
SET $s $v
SET $s $v
SET $s $v NX GET
SET $s $v EX 100000
SETEX $s 100000 $v
SETNX $s $v
GETSET $s $v
GETDEL $s
GETEX $s PERSIST
MSET $K $v $K $v
MSETNX $s $v $s $v
APPEND $s $v
SETRANGE $s $n $v
INCR $s
DECRBY $s $i
INCRBYFLOAT $s $d
SETBIT $s $n 1
BITOP XOR $s $s $s
BITFIELD $s INCRBY u8 0 $n
DEL $k $K
UNLINK $k $K
RENAME $s $s
RENAMENX $h $h
COPY $z $z REPLACE
EXPIREAT $k $t
PEXPIRE $k 0
PERSIST $k
HSET $h $f $v $f $v
HSET $h $f $v
HSETNX $h $f $v
HDEL $h $f
HINCRBY $h $f $i
HINCRBYFLOAT $h $f $d
LPUSH $l $v $v
RPUSH $l $v
LPUSHX $l $v
LPOP $l
RPOP $l $n
LSET $l $i $v
LINSERT $l BEFORE $v $v
LREM $l 0 $v
LTRIM $l 0 $n
LMOVE $l $l LEFT RIGHT
LMPOP 2 $l $l LEFT
SORT $l ALPHA STORE $l
BLPOP $l $l 0.002
BLMOVE $l $l RIGHT LEFT 0.002
SADD $S $f $f $f
SREM $S $f
SMOVE $S $S $f
SPOP $S 100 | unordered
SUNIONSTORE $S $S $S
SINTERSTORE $S $S $S
ZADD $z $d $f $d $f
ZADD $z INCR $d $f
ZINCRBY $z $d $f
ZREM $z $f
ZPOPMIN $z
ZMPOP 1 $z MAX COUNT $n
BZPOPMAX $z 0.002
ZRANGESTORE $z $z 0 $n
ZUNIONSTORE $z 2 $z $z WEIGHTS 1 2
ZREMRANGEBYRANK $z 0 0
XADD $x $X $f $v
XDEL $x $X
XTRIM $x MAXLEN $n
XGROUP CREATE $x group 0 MKSTREAM
XREADGROUP GROUP group reader COUNT 1 STREAMS $x >
XREAD BLOCK 2 STREAMS $x 0
XACK $x group $X
GEOADD $g $n $n $f
GEOSEARCHSTORE $g $g FROMLONLAT 3 3 BYRADIUS 900 km
PFADD $p $v
PFMERGE $p $p
EVAL return(redis.call('set',KEYS[1],ARGV[1])) 1 $s $v
EVAL redis.setresp(3);return(redis.call('hgetall',KEYS[1])) 1 $h
EVALSHA 0000000000000000000000000000000000000000 1 $s
FCALL put 1 $s $v
`

// keyless commands may stand in a transaction on any topology.
const keyless = `
PING
PING $v
ECHO $v
TIME | shape
PUBLISH nobody $v
EVAL return({1,'a',{false},{err='mine'},{double=1.5},{big_number='12'},{map={k=true}}}) 0
EVAL return(redis.error_reply('MOVED')) 0
COMMAND GETKEYS MSET a 1 b 2
COMMAND INFO get set
ACL WHOAMI
CONFIG GET maxmemory
NOSUCHCOMMAND $v
OBJECT NOSUCH $k
MSET $K $v $K
`

// wide commands concern the whole keyspace or the connection.
const wide = `
DBSIZE
KEYS * | unordered
RANDOMKEY | shape
SCRIPT LOAD return(7)
SCRIPT EXISTS 0000000000000000000000000000000000000000
PUBSUB NUMSUB nobody
PUBSUB SHARDNUMSUB nobody
CLUSTER INFO
READONLY
CLIENT SETNAME $f
CLIENT GETNAME
CLIENT SETINFO lib-name x
CLIENT CACHING YES
HELLO 4 | hello
HELLO | hello
AUTH nobody wrong
SELECT 0
EXEC
DISCARD
UNWATCH
WAIT 0 0 | shape
`

// databases need a Redis that is not a cluster.
const databases = `
SELECT 1
SELECT 0
SELECT 99
MOVE $k 1
COPY $s $s DB 1 REPLACE
`
