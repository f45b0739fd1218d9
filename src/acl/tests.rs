//! Property tests with random ACL rules. Permissions must agree with a simple model, and must
//! survive being written out as rules and parsed again.

use std::rc::Rc;

use fastrand::Rng;

use super::*;
use crate::config::{Config, Origin, UserLine};
use crate::resp::RequestList;
use crate::text::{glob, words};

struct NoSpecialPatterns;

impl SpecialPatterns for NoSpecialPatterns {}

const CATEGORIES: [&str; 2] = ["read", "write"];
const COMMANDS: [(&str, u32); 6] =
    [("get", 1), ("set", 2), ("select", 0), ("box", 0), ("box|get", 1), ("box|set", 2)];
const NAMES: [&str; 4] = ["a", "ab", "b", "a*"];

fn catalog() -> Catalog {
    let info = |(name, categories): (&str, u32)| CommandInfo { name: name.into(), categories };
    Catalog::new(CATEGORIES.map(String::from).into(), COMMANDS.map(info).into())
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn random_rule(rng: &mut Rng) -> String {
    let (sign, pattern) = (pick(rng, &["+", "+", "-"]), pick(rng, &["a", "a*", "?b", "b", "*"]));
    match rng.u8(..10) {
        0..3 => format!("{sign}{}", pick(rng, &COMMANDS).0),
        3 => format!("{sign}@{}", pick(rng, &["read", "write", "all"])),
        4 => format!("+select|{}", pick(rng, &NAMES)),
        5..7 => format!("{}{pattern}", pick(rng, &["~", "%R~", "%W~", "%RW~"])),
        7..9 => format!("&{pattern}"),
        _ => pick(rng, &["resetkeys", "resetchannels"]).into(),
    }
}

/// A reference model of a selector: just the list of its rules, rescanned for each permission
/// check.
struct Model(Vec<String>);

impl Model {
    fn random(rng: &mut Rng) -> Self {
        let mut model = Self(Vec::new());
        for _ in 0..rng.usize(..12) {
            let rule = random_rule(rng);
            let is_futile = (rule.contains('~') && model.since("resetkeys").any(|old| old == "~*"))
                || (rule.contains('&') && model.since("resetchannels").any(|old| old == "&*"));
            model.0.extend((!is_futile).then_some(rule));
        }
        model
    }

    fn since(&self, reset: &str) -> impl Iterator<Item = &String> {
        self.0.iter().rev().take_while(move |rule| *rule != reset)
    }

    fn allows_command(&self, id: usize, argument: &str) -> bool {
        let (name, categories) = COMMANDS[id];
        let covers = |target: &str| match target {
            "@all" => true,
            "@read" => categories == 1,
            "@write" => categories == 2,
            _ => {
                [name, name.split('|').next().unwrap()].contains(&target)
                    || (name == "select" && target == format!("select|{argument}"))
            }
        };
        let last = self.0.iter().rfind(|rule| rule.starts_with(['+', '-']) && covers(&rule[1..]));
        last.is_some_and(|rule| rule.starts_with('+'))
    }

    fn allows_key(&self, key: &str, needed: KeyPermissions) -> bool {
        let patterns = || self.since("resetkeys").filter_map(|rule| rule.split_once('~'));
        let grants = |pattern, letter| {
            patterns().any(|(permissions, own)| {
                own == pattern && (permissions.is_empty() || permissions.contains(letter))
            })
        };
        patterns().any(|(_, pattern)| {
            glob::matches(pattern.as_bytes(), key.as_bytes())
                && needed.iter_names().all(|(right, _)| grants(pattern, &right[..1]))
        })
    }

    fn allows_channel(&self, name: &str, is_pattern: bool) -> bool {
        self.since("resetchannels").filter_map(|rule| rule.strip_prefix('&')).any(|pattern| {
            let is_match = glob::matches(pattern.as_bytes(), name.as_bytes());
            if is_pattern { pattern == name || pattern == "*" } else { is_match }
        })
    }
}

#[test]
fn rights_agree_with_a_plain_model_before_and_after_a_round_trip() {
    let (mut rng, config, catalog) = (Rng::with_seed(1), Config::default(), Rc::new(catalog()));
    let mut allowed = 0;
    for _ in 0..1000 {
        let models: Vec<_> = (0..rng.usize(1..4)).map(|_| Model::random(&mut rng)).collect();
        let selectors = models[1..].iter().map(|model| format!("({})", model.0.join(" ")));
        let rules: Vec<_> = models[0].0.iter().cloned().chain(selectors).collect();
        let mut users = Users::new(Rc::clone(&catalog), &config);
        users.set(&config, b"first", rules.iter().map(String::as_bytes)).unwrap();
        let line = users.get(b"first").unwrap().describe();
        users.set(&config, b"second", line.split(|&byte| byte == b' ').skip(2)).unwrap();

        for _ in 0..30 {
            let (id, key, channel) =
                (rng.usize(..COMMANDS.len()), pick(&mut rng, &NAMES), pick(&mut rng, &NAMES));
            let (permissions, is_pattern) =
                (KeyPermissions::from_bits_truncate(rng.u8(..)), rng.bool());
            let mut requests = RequestList::default();
            requests.push([COMMANDS[id].0, key, channel]);
            let needs = Requirements {
                request: requests.iter().next().unwrap(),
                command: Some(id),
                keys: vec![(1, permissions)],
                channels: 2..3,
                channels_are_patterns: is_pattern,
                special_patterns: &NoSpecialPatterns,
            };
            let expected = models.iter().any(|model| {
                model.allows_command(id, key)
                    && model.allows_key(key, permissions)
                    && model.allows_channel(channel, is_pattern)
            });
            allowed += usize::from(expected);
            for user in [&b"first"[..], b"second"].map(|name| users.get(name).unwrap()) {
                assert_eq!(user.check(&needs).is_ok(), expected, "{rules:?} {id} {key} {channel}");
                assert!(expected || !user.is_unrestricted(), "{rules:?}");
            }
        }
    }
    assert!(allowed > 1000, "only {allowed} requests were allowed");
}

fn odd_rule(rng: &mut Rng) -> Vec<u8> {
    let starts = [
        "~",
        "%R~",
        "%w~",
        "%",
        "&",
        ">",
        "<",
        "#",
        "+select|",
        "-",
        "+@",
        "(",
        "(~",
        "(\"~",
        "on",
        "nopass",
        "reset",
        "+memory|usage",
        "skip-sanitize-payload",
    ];
    let mut rule = pick(rng, &starts).as_bytes().to_vec();
    rule.extend((0..rng.usize(..4)).map(|_| pick(rng, b"aB*\"'\\()|~ \n\0\xff")));
    rule.extend(pick(rng, &["", "", "", ")", "\")"]).bytes());
    rule
}

#[test]
fn any_user_that_rules_can_make_survives_both_kinds_of_file() {
    let (mut rng, mut config) = (Rng::with_seed(2), Config::default());
    let mut users = Users::new(catalog().into(), &config);
    let mut accepted = 0;
    for number in 0..500 {
        let name =
            [format!("{number}").as_bytes(), pick(&mut rng, &[&b""[..], b"\"", b"\xff"])].concat();
        for _ in 0..30 {
            let rules = [odd_rule(&mut rng), odd_rule(&mut rng)];
            let rules = rules.iter().take(rng.usize(1..=2)).map(Vec::as_slice);
            accepted += usize::from(users.set(&config, &name, rules).is_ok());
        }
    }
    assert!(accepted > 2000, "only {accepted} changes were accepted");
    let check_same = |other: Users| {
        let shown = |user: &User| user.describe().escape_ascii().to_string();
        assert_eq!(other.iter().count(), users.iter().count());
        other.iter().zip(users.iter()).for_each(|(got, due)| assert_eq!(shown(got), shown(due)));
    };

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("users.acl");
    users.save_to(&config, &path).unwrap();
    check_same(users.loaded_from(&config, &path).unwrap());

    for line in users.config_lines(&config, &[]).unwrap() {
        let words = words::split(line.as_bytes()).unwrap();
        let (name, rules) = (words[1].clone(), words[2..].into());
        config.users.push(UserLine { name, rules, origin: Origin::CommandLine });
    }
    check_same(Users::configured(catalog(), &config).unwrap());
}

#[test]
fn lists_that_are_searched_in_order_have_a_limit() {
    let config = Config::default();
    let mut users = Users::new(catalog().into(), &config);
    for (prefix, what) in [(">", "passwords"), ("+select|", "command rules")] {
        let rules: Vec<_> = (0..=1024).map(|number| format!("{prefix}{number}")).collect();
        users.set(&config, b"a", rules[..1024].iter().map(String::as_bytes)).unwrap();
        let error = users.set(&config, b"a", rules.iter().map(String::as_bytes)).unwrap_err();
        assert!(error.ends_with(format!("More than 1024 {what}").as_bytes()));
    }
}
