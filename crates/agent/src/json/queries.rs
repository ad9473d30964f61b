//! The JSON of queries.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{text_or_base64, to_bytes};

/// What one responder said: a payload, or an error.
#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub from: String,
    #[serde(flatten)]
    pub payload: Payload,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// The end of a query's answers.
#[derive(Serialize, Deserialize)]
pub struct Done {
    pub silent: Vec<String>,
    pub skipped: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Responder {
    pub id: String,
}

/// A query for a client to answer.
#[derive(Serialize, Deserialize)]
pub struct Query {
    pub id: String,
    pub from: String,
    pub within_ms: u64,
    #[serde(flatten)]
    pub payload: Payload,
}

#[derive(Serialize, Deserialize)]
pub struct TimeLeft {
    pub within_ms: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Payload {
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<Cow<'static, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
}

impl From<rumorwire::Answer> for Answer {
    fn from(rumorwire::Answer { from, result, .. }: rumorwire::Answer) -> Self {
        let payload = result.as_deref().map(Payload::new).unwrap_or_default();
        Self { from, payload, error: result.err() }
    }
}

impl From<rumorwire::Answers> for Done {
    fn from(answers: rumorwire::Answers) -> Self {
        Self { silent: answers.silent().to_vec(), skipped: answers.skipped().to_vec() }
    }
}

impl Query {
    pub fn new(id: u64, query: &rumorwire::Query) -> Self {
        Self {
            id: id.to_string(),
            from: query.from().into(),
            within_ms: query.time_left().as_millis() as u64,
            payload: Payload::new(query.payload()),
        }
    }
}

impl Payload {
    fn new(bytes: &[u8]) -> Self {
        let (text, payload_base64) = text_or_base64(bytes);
        Self { payload: text.map(|text| text.into_owned().into()), payload_base64 }
    }

    pub fn bytes(&self) -> Cow<'_, [u8]> {
        to_bytes(&self.payload, &self.payload_base64)
    }

    /// The length of its text or its base64.
    pub fn encoded_len(&self) -> usize {
        self.payload.as_deref().or(self.payload_base64.as_deref()).map_or(0, str::len)
    }
}
