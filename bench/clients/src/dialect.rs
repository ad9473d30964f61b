//! The few fixed byte strings of each protocol that one topic and one payload size need.

#[derive(Clone)]
pub struct Dialect {
    /// Opens a publishing connection.
    pub hello: Exchange,
    /// Opens a subscribing connection.
    pub subscribe: Exchange,
    /// Comes before each payload that is sent.
    pub publish: Vec<u8>,
    /// Comes before each payload that is received.
    pub message: Vec<u8>,
}

#[derive(Clone)]
pub struct Exchange {
    pub request: &'static str,
    pub reply_end: &'static str,
}

impl Dialect {
    pub fn redis(payload_bytes: usize) -> Self {
        let command = |name| format!("*3\r\n$7\r\n{name}\r\n$5\r\nbench\r\n${payload_bytes}\r\n");
        Self {
            hello: Exchange { request: "PING\r\n", reply_end: "+PONG\r\n" },
            subscribe: Exchange {
                request: "SUBSCRIBE bench __rumorwire__:gap\r\n",
                reply_end: ":2\r\n",
            },
            publish: command("PUBLISH").into(),
            message: command("message").into(),
        }
    }

    pub fn nats(payload_bytes: usize) -> Self {
        Self {
            hello: Exchange {
                request: "CONNECT {\"verbose\":false}\r\nPING\r\n",
                reply_end: "PONG\r\n",
            },
            subscribe: Exchange {
                request: "CONNECT {\"verbose\":false}\r\nSUB bench 1\r\nPING\r\n",
                reply_end: "PONG\r\n",
            },
            publish: format!("PUB bench {payload_bytes}\r\n").into(),
            message: format!("MSG bench 1 {payload_bytes}\r\n").into(),
        }
    }
}
