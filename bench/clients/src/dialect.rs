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
    pub request: String,
    pub reply_end: String,
}

impl Dialect {
    pub fn redis(topic: &str, payload_bytes: usize) -> Self {
        let arguments = format!("${}\r\n{topic}\r\n${payload_bytes}\r\n", topic.len());
        let command = |name| format!("*3\r\n$7\r\n{name}\r\n{arguments}");
        Self {
            hello: Exchange { request: "PING\r\n".into(), reply_end: "+PONG\r\n".into() },
            subscribe: Exchange {
                request: format!("SUBSCRIBE {topic} __rumorwire__:gap\r\n"),
                reply_end: ":2\r\n".into(),
            },
            publish: command("PUBLISH").into(),
            message: command("message").into(),
        }
    }

    pub fn nats(topic: &str, payload_bytes: usize) -> Self {
        let exchange = |commands: &str| Exchange {
            request: format!("CONNECT {{\"verbose\":false}}\r\n{commands}PING\r\n"),
            reply_end: "PONG\r\n".into(),
        };
        Self {
            hello: exchange(""),
            subscribe: exchange(&format!("SUB {topic} 1\r\n")),
            publish: format!("PUB {topic} {payload_bytes}\r\n").into(),
            message: format!("MSG {topic} 1 {payload_bytes}\r\n").into(),
        }
    }
}
