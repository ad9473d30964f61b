//! Follows the roster, and makes its verdicts true.
//!
//! A fail-stop algorithm needs a detector that is never wrong. A real one can be, so a process
//! that it declares crashed is shut out: no one listens to it or waits for it. If it lives, it is
//! told so. It then warns its subscribers with a gap, and rejoins as a new incarnation.

use std::time::Duration;

use super::{Algorithm, MemberIndex, Runner};
use crate::wire::Message;
use crate::wire::roster::Status;
use crate::{Context, Event, Gap, PeerId};

/// The ticks between reviews: a second.
const REVIEW_TICKS: u64 = 10;
/// The ticks that a node waits for a member that it has never seen: half a minute.
const GRACE_TICKS: u64 = 300;
/// Verdicts that come this close together are about the same absence.
const ONE_ABSENCE: Duration = Duration::from_secs(5);

impl<A: Algorithm> Runner<A> {
    /// The roster has news of a process, which may change who has its name.
    pub(super) fn follow_roster(&mut self, process: PeerId, cx: &mut Context) {
        let listed = cx.members.and_then(|it| it.named(&it.get(process)?.profile.name));
        let Some(record) = listed.filter(|record| record.is_live()) else { return };
        let index = self.group.index_named(&record.profile.name);
        let Some(index) = index.filter(|&index| index != self.group.me) else { return };
        let member = &mut self.group.members[index];
        if member.process != Some(record.id) {
            self.replace_process(index, record.id, cx);
        } else if member.is_crashed {
            self.shut_out(index, cx);
        } else if record.id == process {
            member.link.revive(cx.now);
        }
    }

    pub(super) fn declare_crashed(&mut self, index: MemberIndex, cx: &mut Context) {
        let member = &mut self.group.members[index];
        if index != self.group.me && !std::mem::replace(&mut member.is_crashed, true) {
            member.verdicts_given = member.verdicts_given.wrapping_add(1);
            let process = member.process;
            self.algorithm.on_crash(index, process, &mut self.group, cx);
        }
    }

    /// Tells those who are shut out, until they answer, and stops waiting for those who never came.
    pub(super) fn review_members(&mut self, cx: &mut Context) {
        if !self.ticks.is_multiple_of(REVIEW_TICKS) {
            return;
        }
        for index in self.group.others() {
            self.shut_out(index, cx);
            if self.ticks == GRACE_TICKS && self.group.members[index].process.is_none() {
                let name = &self.group.names[index];
                cx.emit(Event::Warning(format!("group member `{name}` has not shown up")));
                if self.algorithm.is_fail_stop() {
                    self.declare_crashed(index, cx);
                }
            }
        }
    }

    pub(super) fn on_shut_out(
        &mut self,
        index: MemberIndex,
        from: PeerId,
        verdict: u32,
        cx: &mut Context,
    ) {
        let taken = std::mem::replace(&mut self.group.members[index].verdicts_taken, verdict);
        if taken != verdict && cx.now - self.rejoined >= ONE_ABSENCE {
            self.rejoined = cx.now;
            cx.emit(Event::Gap(Gap::UNKNOWN));
            cx.emit(Event::Warning(format!(
                "group member `{}` declared this node crashed and shut it out; it rejoins as a \
                 new incarnation, and may have missed messages",
                self.group.names[index]
            )));
        }
        cx.send(from, Message::Rejoin(verdict));
    }

    pub(super) fn on_rejoin(
        &mut self,
        index: MemberIndex,
        from: PeerId,
        verdict: u32,
        cx: &mut Context,
    ) {
        // Were it admitted while the roster lists it as failed, its real crash would be no news.
        if verdict == self.group.members[index].verdicts_given && is_alive(from, cx) {
            self.group.members[index].link.revive(cx.now);
            self.admit(index, cx);
        }
    }

    fn shut_out(&mut self, index: MemberIndex, cx: &mut Context) {
        let member = &self.group.members[index];
        if let Some(process) = member.process.filter(|&it| member.is_crashed && is_alive(it, cx)) {
            cx.send(process, Message::ShutOut(member.verdicts_given));
        }
    }

    /// A new process has the member's name, so any earlier one has crashed.
    fn replace_process(&mut self, index: MemberIndex, process: PeerId, cx: &mut Context) {
        if let Some(earlier) = self.group.members[index].process {
            self.declare_crashed(index, cx);
            self.group.indexes.remove(&earlier);
        }
        self.group.indexes.insert(process, index);
        let member = &mut self.group.members[index];
        (member.process, member.verdicts_taken) = (Some(process), 0);
        member.link.start_over(cx.now);
        member.link.flush(process, cx);
        self.admit(index, cx);
    }

    fn admit(&mut self, index: MemberIndex, cx: &mut Context) {
        if std::mem::take(&mut self.group.members[index].is_crashed) {
            self.algorithm.on_rejoin(index, &mut self.group, cx);
        }
    }
}

fn is_alive(process: PeerId, cx: &Context) -> bool {
    let listed = cx.members.and_then(|members| members.get(process));
    listed.is_some_and(|member| member.status() == Status::Alive)
}
