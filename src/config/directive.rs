//! [`Directive`], which describes one config directive, and the lookup of directives by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::kinds::{Arity, Kind, Reason, Word};
use super::{Config, table};
use crate::text::words::quote;

static DIRECTIVES: LazyLock<Vec<Directive>> = LazyLock::new(table::directives);

static BY_NAME: LazyLock<HashMap<&[u8], (&str, &Directive)>> =
    LazyLock::new(|| spellings().map(|spelling| (spelling.0.as_bytes(), spelling)).collect());

/// Every directive, in the order of the directive table.
pub fn all() -> &'static [Directive] {
    &DIRECTIVES
}

/// Every directive name and alias, each paired with its directive.
pub fn spellings() -> impl Iterator<Item = (&'static str, &'static Directive)> {
    all().iter().flat_map(|directive| {
        let names = [Some(directive.name.as_str()), directive.alias];
        names.into_iter().flatten().map(move |name| (name, directive))
    })
}

/// Looks up a name or alias, ignoring case. Returns its lower-case spelling and its directive.
pub fn find(name: &[u8]) -> Option<(&'static str, &'static Directive)> {
    BY_NAME.get(name.to_ascii_lowercase().as_slice()).copied()
}

/// Whether the directive's value must be kept out of logs and error messages.
pub fn is_sensitive(name: &[u8]) -> bool {
    find(name).is_some_and(|(_, directive)| directive.sensitive)
}

/// Whether Herald implements a directive, accepts but ignores it, or refuses it.
#[derive(Clone, Copy, PartialEq)]
pub enum Support {
    Implemented,
    Ignored,
    /// Only the directive's default value is accepted. Any other value is refused with this reason.
    Refused(&'static str),
}

pub struct Directive {
    pub name: String,
    pub alias: Option<&'static str>,
    pub support: Support,
    pub immutable: bool,
    pub protected: bool,
    pub sensitive: bool,
    pub hidden: bool,
    pub cumulative: bool,
    pub setting: Box<dyn Setting>,
}

/// Builder methods, which a row of the directive table lists as its options.
impl Directive {
    pub fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// Spells the directive's name with underscores instead of hyphens, as in `server_cpulist`.
    pub fn underscored(self) -> Self {
        Self { name: self.name.replace('-', "_"), ..self }
    }

    /// Forbids changing the directive with `CONFIG SET`.
    pub fn immutable(self) -> Self {
        Self { immutable: true, ..self }
    }

    /// Lets `CONFIG SET` change the directive only if `enable-protected-configs` permits the
    /// client.
    pub fn protected(self) -> Self {
        Self { protected: true, ..self }
    }

    pub fn sensitive(self) -> Self {
        Self { sensitive: true, ..self }
    }

    /// Hides the directive from `CONFIG GET` patterns. `CONFIG GET` with the exact name still
    /// works.
    pub fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    /// Makes repeated lines of the directive add up, as `save` lines do. An empty value clears the
    /// values given so far.
    pub fn cumulative(self) -> Self {
        Self { cumulative: true, ..self }
    }

    pub fn refused(self, reason: &'static str) -> Self {
        Self { support: Support::Refused(reason), ..self }
    }
}

impl Directive {
    pub fn new(name: &str, support: Support, setting: impl Setting + 'static) -> Self {
        Self {
            name: name.replace('_', "-"),
            alias: None,
            support,
            immutable: false,
            protected: false,
            sensitive: false,
            hidden: false,
            cumulative: false,
            setting: Box::new(setting),
        }
    }

    /// Applies the arguments of one config line. For a cumulative directive, the first line
    /// replaces the default, and later lines add to the value.
    pub fn add(&'static self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        if config.given.insert(&self.name) && self.cumulative {
            self.setting.set(config, &[Word::new()])?;
        }
        let Support::Refused(reason) = self.support else { return self.setting.set(config, words) };
        let mut trial = Config::default();
        let default = self.setting.show(&trial);
        self.setting.set(&mut trial, words)?;
        if self.setting.show(&trial) == default { Ok(()) } else { Err(reason.into()) }
    }

    /// Replaces the directive's whole value, even if the directive is cumulative.
    pub fn replace(&'static self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        config.given.remove(self.name.as_str());
        self.add(config, words)
    }

    /// The config file lines that would set this directive to the value that it has in `config`.
    pub fn lines(&self, config: &Config) -> Vec<String> {
        self.setting.write(config).iter().map(|value| format!("{} {value}", self.name)).collect()
    }
}

/// Reads and writes one directive's value in a [`Config`]. The methods mirror those of [`Kind`].
pub trait Setting: Send + Sync {
    fn arity(&self) -> Arity;
    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Reason>;
    fn show(&self, config: &Config) -> Vec<u8>;
    fn write(&self, config: &Config) -> Vec<String>;
}

/// A [`Setting`] stored in a typed field of [`Config`], which `kind` parses and formats.
pub struct Field<T, K> {
    pub kind: K,
    pub get: fn(&Config) -> &T,
    pub get_mut: fn(&mut Config) -> &mut T,
}

impl<T, K: Kind<T>> Setting for Field<T, K> {
    fn arity(&self) -> Arity {
        K::ARITY
    }

    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        self.kind.read(words, (self.get_mut)(config))
    }

    fn show(&self, config: &Config) -> Vec<u8> {
        self.kind.show((self.get)(config))
    }

    fn write(&self, config: &Config) -> Vec<String> {
        self.kind.write((self.get)(config))
    }
}

/// A [`Setting`] for a directive from Valkey or another Redis version. Any value is accepted and
/// stored, but has no effect.
pub struct Foreign(pub &'static str);

impl Setting for Foreign {
    fn arity(&self) -> Arity {
        Arity::Any
    }

    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        config.foreign.insert(self.0, words.join(&b' '));
        Ok(())
    }

    fn show(&self, config: &Config) -> Vec<u8> {
        config.foreign.get(self.0).cloned().unwrap_or_default()
    }

    fn write(&self, config: &Config) -> Vec<String> {
        config.foreign.get(self.0).map(|value| quote(value)).into_iter().collect()
    }
}

/// Generates the [`Config`] struct, its defaults and the list of [`Directive`]s from the directive
/// table.
macro_rules! define_config {
    (
        $($support:ident {$(
            $(#[$doc:meta])*
            $visibility:vis $field:ident: $type:ty = $default:expr, $kind:expr
            $(, $option:ident $(($argument:expr))?)*;
        )*})*
    ) => {
        /// The value of every directive. `Config::default()` has Redis's defaults.
        #[derive(Clone)]
        pub struct Config {
            $($($(#[$doc])* $visibility $field: $type,)*)*
            /// The `rename-command` lines, in order.
            pub renamed_commands: Vec<Rename>,
            /// The `user` lines, in order.
            pub users: Vec<UserLine>,
            /// The `sentinel` lines, in order, or `None` if the server is not in Sentinel mode.
            pub sentinel_lines: Option<Vec<SentinelLine>>,
            /// The absolute path of the config file.
            pub file: Option<PathBuf>,
            /// The working directory at startup. Relative paths in a config file start here until a
            /// `dir` line is read.
            pub(super) launch_dir: PathBuf,
            /// The names of the directives that the user has set explicitly.
            pub(super) given: BTreeSet<&'static str>,
            pub(super) foreign: BTreeMap<&'static str, Word>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($($field: $default,)*)*
                    renamed_commands: Vec::new(),
                    users: Vec::new(),
                    sentinel_lines: None,
                    file: None,
                    launch_dir: working_directory(),
                    given: BTreeSet::new(),
                    foreign: BTreeMap::new(),
                }
            }
        }

        fn typed_directives() -> Vec<Directive> {
            vec![$($(
                Directive::new(stringify!($field), Support::$support, Field::<$type, _> {
                    kind: $kind,
                    get: |config| &config.$field,
                    get_mut: |config| &mut config.$field,
                })$(.$option($($argument)?))*,
            )*)*]
        }
    };
}
pub(super) use define_config;
