use fastrand::Rng;

use super::*;
use crate::text::words::{quote, split};

/// Sample directive values. For every kind of value, at least one of these is valid.
const VALUES: &str = "'' yes no 0 1 7 -1 99 65535 3mb 2g 15% 9223372036854775807 0640 / KEA Ang \
    debug local always '1 2' '1 2 3' '5 0 9 9' 'now force' '127.0.0.1 -::1' 99.9999999 \
    'pubsub 1kb 3 4' 'no one' '{port} {{' allkeys-lfu";

fn random_value(rng: &mut Rng) -> Vec<u8> {
    if rng.usize(..4) > 0 {
        return rng.choice(split(VALUES.as_bytes()).unwrap()).unwrap();
    }
    let byte = |rng: &mut Rng| {
        if rng.bool() { rng.u8(..) } else { *rng.choice(b" \t\r\n\"'\\#{}0").unwrap() }
    };
    (0..rng.usize(..8)).map(|_| byte(rng)).collect()
}

fn random_name(rng: &mut Rng) -> &'static str {
    const INTRICATE: [&str; 5] =
        ["save", "bind", "requirepass", "client-output-buffer-limit", "notify-keyspace-events"];
    if rng.usize(..4) == 0 {
        return rng.choice(INTRICATE).unwrap();
    }
    rng.choice(directive::spellings().collect::<Vec<_>>()).unwrap().0
}

fn random_valid_lines(rng: &mut Rng) -> String {
    let mut lines = String::new();
    for _ in 0..60 {
        let (name, value) = (random_name(rng), random_value(rng));
        let line = format!("{name} {}\n", quote(&value));
        // `cluster-enabled` is valid alone, but not in a file that has `replicaof`.
        if !["dir", "cluster-enabled"].contains(&name) && launch(&[format!("--{line}")]).is_ok() {
            lines += &line;
        }
    }
    lines
}

#[test]
fn any_bytes_load_or_give_printable_problems() {
    let mut rng = Rng::with_seed(1);
    let site = Site::new("");
    let (mut loaded, mut refused) = (0, 0);
    for _ in 0..1000 {
        let mut text = Vec::new();
        for _ in 0..rng.usize(1..3) {
            let name =
                if rng.bool() { random_name(&mut rng).into() } else { random_value(&mut rng) };
            text.extend([name, random_value(&mut rng), b"\n".into()].join(&b' '));
        }
        site.write("redis.conf", &text);
        match launch(&[site.file()]) {
            Ok(_) => loaded += 1,
            Err(problems) => {
                let is_harmless = |letter: char| !letter.is_control() || "\t\n".contains(letter);
                assert!(problems.concat().chars().all(is_harmless), "{problems:?}");
                refused += 1;
            }
        }
    }
    assert!(loaded > 50 && refused > 50, "{loaded} loaded, {refused} refused");
}

#[test]
fn letter_case_blanks_and_comments_change_nothing() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..30 {
        let clean = random_valid_lines(&mut rng);
        let mut untidy = String::new();
        for (name, value) in clean.lines().filter_map(|line| line.split_once(' ')) {
            let blank = rng.choice([" ", "\t", " \t "]).unwrap();
            let ending = rng.choice(["\n", "\r\n", "\n\n", "\n # it's a comment\n"]).unwrap();
            untidy += &format!("{blank}{}{blank}{value}{blank}{ending}", name.to_uppercase());
        }
        assert_eq!(settings(&Site::new(untidy).config()), settings(&Site::new(clean).config()));
    }
}

#[test]
fn a_rewritten_file_loads_as_the_configuration_that_wrote_it() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..30 {
        let (before, after) = (random_valid_lines(&mut rng), random_valid_lines(&mut rng));
        let site = Site::entered(&format!("{before}include other.conf\n{after}"));
        site.write("other.conf", random_valid_lines(&mut rng));
        let mut config = site.config();
        for _ in 0..2 {
            for _ in 0..200 {
                let (name, value) = (random_name(&mut rng), random_value(&mut rng));
                config = config.with_changes(&[(name.as_bytes(), &value)], true).unwrap_or(config);
            }
            config.rewrite(|_| Ok(Vec::new())).unwrap();
            assert_eq!(settings(&site.config()), settings(&config), "{}", site.text());
        }
    }
}
