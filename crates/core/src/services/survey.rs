//! Asks every node about itself. The question is flooded, and answers retrace its way.

use std::collections::{BTreeMap, VecDeque};

use rand::RngExt;

use crate::wire::Message;
use crate::wire::services::{Answer, Question};
use crate::{Channel, Context, Event, MAX_MEMBERS, PeerId, Protocol, Service};

/// How many questions a node can route answers for.
const MAX_QUESTIONS: usize = 256;

/// One node's part in surveys. It emits [`Event::Changed`] when the driver must answer a question,
/// and when an answer to this node's own question has come.
#[derive(Default)]
pub struct Survey {
    /// Recent questions, and whom each came from.
    routes: VecDeque<(u64, PeerId)>,
    unanswered: Vec<Question>,
    asked: BTreeMap<u64, BTreeMap<PeerId, Answer>>,
}

impl Survey {
    /// Asks every node, this one too. The answers are kept until [`finish`](Self::finish).
    pub fn ask(&mut self, cx: &mut Context) -> Question {
        let question = Question { id: cx.rng().random() };
        self.asked.insert(question.id, BTreeMap::new());
        self.on_question(cx.me, question, cx);
        question
    }

    /// The answers so far, by node.
    pub fn answers(&self, question: Question) -> Option<&BTreeMap<PeerId, Answer>> {
        self.asked.get(&question.id)
    }

    /// Ends a survey, and returns its answers.
    pub fn finish(&mut self, question: Question) -> BTreeMap<PeerId, Answer> {
        self.asked.remove(&question.id).unwrap_or_default()
    }

    /// Whether a question waits for [`answer`](Self::answer).
    pub fn is_asked(&self) -> bool {
        !self.unanswered.is_empty()
    }

    /// Gives this answer to every question that waits.
    pub fn answer(&mut self, answer: &Answer, cx: &mut Context) {
        for question in std::mem::take(&mut self.unanswered) {
            self.on_answer(Answer { question: question.id, ..answer.clone() }, cx);
        }
    }

    fn on_question(&mut self, from: PeerId, question: Question, cx: &mut Context) {
        if self.routes.iter().any(|&(id, _)| id == question.id) {
            return;
        }
        self.routes.truncate(MAX_QUESTIONS - 1);
        self.routes.push_front((question.id, from));
        self.unanswered.truncate(MAX_QUESTIONS - 1);
        self.unanswered.push(question);
        cx.flood(from, &Message::Question(question));
        cx.emit(Event::Changed);
    }

    fn on_answer(&mut self, answer: Answer, cx: &mut Context) {
        if let Some(answers) = self.asked.get_mut(&answer.question) {
            if answers.len() < MAX_MEMBERS {
                answers.insert(answer.node, answer);
                cx.emit(Event::Changed);
            }
        } else if let Some(&(_, back)) = self.routes.iter().find(|it| it.0 == answer.question) {
            cx.send(back, Message::Answer(Box::new(answer)));
        }
    }
}

impl Protocol for Survey {
    fn on_message(&mut self, from: PeerId, message: Message, cx: &mut Context) {
        match message {
            Message::Question(question) => self.on_question(from, question, cx),
            Message::Answer(answer) => self.on_answer(*answer, cx),
            _ => {}
        }
    }
}

impl Service for Survey {
    const CHANNEL: Channel = Channel::SURVEY;
}
