//! The errors for invalid ACL rules, with Redis's wording.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleError {
    Syntax,
    UnknownName,
    KeyAfterAllKeys,
    ChannelAfterAllChannels,
    NoSuchPassword,
    BadHash,
    ArgumentOfSubcommand,
    UnmatchedParenthesis,
    PerDatabase,
    TooMany { what: &'static str, limit: usize },
}

impl fmt::Display for RuleError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut pattern_after_all = |flag: &str, list: &str| {
            write!(
                formatter,
                "Adding a pattern after the * pattern (or the 'all{flag}' flag) is not valid and \
                 does not have any effect. Try 'reset{flag}' to start with an empty list of {list}"
            )
        };
        let text = match self {
            Self::Syntax => "Syntax error",
            Self::UnknownName => "Unknown command or category name in ACL",
            Self::KeyAfterAllKeys => return pattern_after_all("keys", "patterns"),
            Self::ChannelAfterAllChannels => return pattern_after_all("channels", "channels"),
            Self::NoSuchPassword => {
                "The password you are trying to remove from the user does not exist"
            }
            Self::BadHash => {
                "The password hash must be exactly 64 characters and contain only lowercase \
                 hexadecimal characters"
            }
            Self::ArgumentOfSubcommand => "Allowing first-arg of a subcommand is not supported",
            Self::UnmatchedParenthesis => "Unmatched parenthesis in selector definition",
            Self::PerDatabase => {
                "Herald cannot restrict a user to some databases with 'db=' or 'resetdbs'"
            }
            Self::TooMany { what, limit } => return write!(formatter, "More than {limit} {what}"),
        };
        formatter.write_str(text)
    }
}

/// A refused ACL rule and the reason. `rule` may contain a password, so do not log it.
#[derive(Debug)]
pub struct BadRule {
    pub rule: Vec<u8>,
    /// The rule's place among the user's rules, counting from 1.
    pub place: usize,
    pub error: RuleError,
}

impl BadRule {
    /// The error reply for the client whose `ACL SETUSER` contained the rule. The reply quotes the
    /// rule, including any password.
    pub fn setuser_reply(&self) -> Vec<u8> {
        let (before, after) = match self.error {
            RuleError::UnmatchedParenthesis => {
                ("Unmatched parenthesis in acl selector starting at '", "'.".into())
            }
            error => ("Error in ACL SETUSER modifier '", format!("': {error}")),
        };
        [before.as_bytes(), &self.rule, after.as_bytes()].concat()
    }

    /// An error message that is safe to log or to show to any client. The message quotes the rule
    /// if the rule cannot be a password. Otherwise a syntax error gives the rule's place.
    pub fn without_secrets(&self) -> String {
        let is_safe_to_quote = match (self.error, self.rule.first()) {
            (RuleError::UnknownName, Some(b'+' | b'-')) | (RuleError::Syntax, Some(b'%')) => true,
            (RuleError::Syntax, _) => self.is_misspelt_keyword(),
            _ => false,
        };
        if is_safe_to_quote {
            format!("Error in applying operation '{}': {}", self.rule.escape_ascii(), self.error)
        } else if self.error == RuleError::Syntax {
            format!(
                "Syntax error in rule {}, which is not shown as it may be a password",
                self.place
            )
        } else {
            self.error.to_string()
        }
    }

    fn is_misspelt_keyword(&self) -> bool {
        const KEYWORDS: &str = "allchannels allcommands alldbs allkeys clearselectors nocommands \
            nopass reset resetchannels resetkeys resetpass sanitize-payload skip-sanitize-payload";
        const LONGEST_MISSPELLING: usize = 32;
        let rule = String::from_utf8_lossy(&self.rule).to_ascii_lowercase();
        rule.len() <= LONGEST_MISSPELLING
            && KEYWORDS.split(' ').any(|word| strsim::osa_distance(word, &rule) <= word.len() / 4)
    }
}
