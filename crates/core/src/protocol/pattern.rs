//! Topic patterns, by Redis's glob rules.

use bytes::Bytes;

/// A set of topics: one exactly, or those that a glob matches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern {
    text: Bytes,
    is_glob: bool,
}

impl Pattern {
    /// The pattern that sorts before all others.
    pub(crate) const LEAST: Self = Self { text: Bytes::new(), is_glob: false };

    /// `*` is any run of bytes, `?` any byte, `[a-c]` and `[^a-c]` a class, and `\` an escape.
    pub fn glob(text: impl AsRef<[u8]>) -> Self {
        Self { text: Bytes::copy_from_slice(text.as_ref()), is_glob: true }
    }

    /// This topic alone, whatever bytes it holds.
    pub fn exact(topic: impl AsRef<[u8]>) -> Self {
        Self { text: Bytes::copy_from_slice(topic.as_ref()), is_glob: false }
    }

    /// The pattern as it was given.
    pub fn text(&self) -> &Bytes {
        &self.text
    }

    /// Whether its text is a glob, rather than one topic.
    pub fn is_glob(&self) -> bool {
        self.is_glob
    }

    /// The lengths of the literal text at its start and end. `None` if it is all literal.
    pub fn literal_ends(&self) -> Option<(usize, usize)> {
        let is_special = |byte| self.is_glob && b"*?[\\".contains(byte);
        let first = self.text.iter().position(is_special)?;
        // A class may run to the very end.
        let has_class = self.text.contains(&b'[');
        Some((first, if has_class { 0 } else { self.text.iter().rev().position(is_special)? }))
    }

    /// Whether some topic might be in both sets. For two globs, it compares only their literal ends.
    pub fn may_overlap(&self, other: &Self) -> bool {
        let ((start, end), (other_start, other_end)) = match (self.ends(), other.ends()) {
            (None, _) => return other.matches(&self.text),
            (_, None) => return self.matches(&other.text),
            (Some(own), Some(theirs)) => (own, theirs),
        };
        (start.starts_with(other_start) || other_start.starts_with(start))
            && (end.ends_with(other_end) || other_end.ends_with(end))
    }

    /// Whether all topics of `other` are sure to be in this set.
    pub fn contains(&self, other: &Self) -> bool {
        let Some((other_start, _)) = other.ends() else { return self.matches(&other.text) };
        let prefix = self.ends().map(|it| it.0).filter(|it| self.text[it.len()..] == *b"*");
        self == other || prefix.is_some_and(|prefix| other_start.starts_with(prefix))
    }

    fn ends(&self) -> Option<(&[u8], &[u8])> {
        let (start, end) = self.literal_ends()?;
        Some((&self.text[..start], &self.text[self.text.len() - end..]))
    }

    /// Whether `topic` is in the set.
    pub fn matches(&self, topic: &[u8]) -> bool {
        if self.is_glob { glob_matches(&self.text, topic) } else { self.text == topic }
    }
}

/// Backtracks only to the last star, so the time is at worst the product of the two lengths.
fn glob_matches(mut glob: &[u8], mut text: &[u8]) -> bool {
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        match (glob, text) {
            ([b'*'], _) | ([], []) => return true,
            ([b'*', rest @ ..], _) => {
                glob = rest;
                retry = Some((glob, text));
            }
            _ => match (text.first().and_then(|&byte| consume(glob, byte)), retry) {
                (Some(rest), _) => (glob, text) = (rest, &text[1..]),
                (None, Some((after_star, [_, later @ ..]))) => {
                    (glob, text) = (after_star, later);
                    retry = Some((glob, text));
                }
                (None, _) => return false,
            },
        }
    }
}

/// The rest of the glob, if its first item matches `byte`.
fn consume(glob: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match glob {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (matched, rest) = in_class(class, byte);
            (!matched, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// Whether `byte` is in a class, and the rest of the glob. An unclosed class runs to the end.
fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut matched = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [] => return (matched, class),
            [b']', rest @ ..] => return (matched, rest),
            [one, b'-', other, rest @ ..] => (one.min(other), one.max(other), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        matched |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn by_trying_everything(glob: &[u8], text: &[u8]) -> bool {
        match (glob, text) {
            ([b'*', rest @ ..], _) => {
                (0..=text.len()).any(|skip| by_trying_everything(rest, &text[skip..]))
            }
            (_, []) => glob.is_empty(),
            (_, [byte, later @ ..]) => {
                consume(glob, *byte).is_some_and(|rest| by_trying_everything(rest, later))
            }
        }
    }

    #[test]
    fn globs_follow_the_rules_of_redis() {
        for (glob, topic, expected) in [
            ("orders.*", "orders.new", true),
            ("orders.*", "order.new", false),
            ("a?c", "abc", true),
            ("a?c", "ac", false),
            ("[a-c]x", "bx", true),
            ("[c-a]x", "bx", true),
            ("[^a-c]x", "bx", false),
            ("[\\]]", "]", true),
            ("[]", "a", false),
            ("[ab", "b", true),
            ("\\*", "*", true),
            ("\\*", "a", false),
            ("a\\", "a\\", true),
            ("*a*b", "xaxab", true),
        ] {
            assert_eq!(Pattern::glob(glob).matches(topic.as_bytes()), expected, "{glob} {topic}");
        }
        assert!(!Pattern::exact("a*").matches(b"ab"));
    }

    #[test]
    fn many_stars_do_not_explode() {
        let glob = Pattern::glob("*a".repeat(200) + "b");
        assert!(!glob.matches(&[b'a'; 1000]));
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn overlap_and_containment_agree_with_every_topic(
            globs in [r"[ab*?\[\]\\]{0,4}", r"[ab*?\[\]\\]{0,4}"], text in "[ab]{0,4}"
        ) {
            let [one, other] = globs.map(Pattern::glob);
            let (in_one, in_other) = (one.matches(text.as_bytes()), other.matches(text.as_bytes()));
            prop_assert!(one.may_overlap(&other) || !(in_one && in_other));
            prop_assert!(!one.contains(&other) || in_one || !in_other);
        }

        #[test]
        fn one_retry_is_as_good_as_all(glob in r"[ab*?\[\]^\\-]{0,10}", text in "[ab-]{0,8}") {
            let (glob, text) = (glob.as_bytes(), text.as_bytes());
            prop_assert_eq!(glob_matches(glob, text), by_trying_everything(glob, text));
        }
    }
}
