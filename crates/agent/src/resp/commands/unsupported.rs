//! The commands of Redis that the agent refuses, and why.

use crate::resp::reply::Refusal;

const ATOMIC: &str = "the store is last-writer-wins, so two nodes could both succeed. Locks, \
    counters and conditional writes need a consensus store";
const SCRIPTS: &str = "a script relies on running alone, and other nodes would change the same \
    keys meanwhile. Locks, counters and queues need a consensus store";
const QUEUES: &str = "the store is last-writer-wins, so two nodes could both take the same item. \
    Lists and queues need a broker or a consensus store";
const STREAMS: &str = "a stream needs one order of its entries, and nodes agree on none. Use \
    pub/sub, or a broker";
const COLLECTIONS: &str = "the store holds only strings, and its last writer wins, so one node's \
    change to a collection would undo another's. Give each item a key of its own";

/// Each reason, with the commands that it is given for.
const REFUSED: [(&str, &str); 5] = [
    (
        ATOMIC,
        "WATCH SETNX MSETNX GETSET GETDEL APPEND SETRANGE SETBIT BITFIELD INCR INCRBY INCRBYFLOAT \
         DECR DECRBY RENAME RENAMENX MOVE SWAPDB",
    ),
    (SCRIPTS, "EVAL EVAL_RO EVALSHA EVALSHA_RO SCRIPT FCALL FCALL_RO FUNCTION"),
    (
        QUEUES,
        "LPUSH LPUSHX RPUSH RPUSHX LPOP RPOP BLPOP BRPOP LMPOP BLMPOP LMOVE BLMOVE RPOPLPUSH \
         BRPOPLPUSH LLEN LRANGE LINDEX LINSERT LPOS LREM LSET LTRIM",
    ),
    (
        STREAMS,
        "XADD XREAD XREADGROUP XRANGE XREVRANGE XLEN XACK XCLAIM XAUTOCLAIM XDEL XGROUP XINFO \
         XPENDING XTRIM",
    ),
    (
        COLLECTIONS,
        "HSET HSETNX HMSET HGET HMGET HGETALL HDEL HEXISTS HINCRBY HINCRBYFLOAT HKEYS HVALS HLEN \
         HSCAN SADD SREM SPOP SMOVE SCARD SISMEMBER SMEMBERS SSCAN SINTER SUNION SDIFF ZADD ZREM \
         ZCARD ZCOUNT ZSCORE ZINCRBY ZRANK ZRANGE ZRANGEBYSCORE ZREVRANGE ZREVRANGEBYSCORE \
         ZREMRANGEBYRANK ZREMRANGEBYSCORE ZPOPMIN ZPOPMAX BZPOPMIN BZPOPMAX ZSCAN PFADD PFCOUNT",
    ),
];

/// The refusal of the command with this name, if it is one of these.
pub fn find(name: &[u8]) -> Option<Refusal> {
    REFUSED.iter().find_map(|(reason, commands)| {
        let command = commands.split(' ').find(|it| it.as_bytes().eq_ignore_ascii_case(name))?;
        Some(refuse(command, reason))
    })
}

/// Refuses an option that makes a command read and write in one step, if `option` is among the
/// `forms` such as `SET NX`.
pub fn check_option(forms: &[&'static str], option: &str) -> Result<(), Refusal> {
    let form = forms.iter().find(|form| form.rsplit(' ').next() == Some(option));
    form.map_or(Ok(()), |form| Err(refuse(form, ATOMIC)))
}

fn refuse(command: &'static str, reason: &str) -> Refusal {
    Refusal::err(format_args!("{command} is not supported: {reason}")).counted_as(command)
}
