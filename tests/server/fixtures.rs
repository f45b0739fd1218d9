//! Files that a release of Herald wrote, which every later one must open. They are never changed:
//! a new format gets a new folder in `tests/fixtures`.

use std::fs;
use std::path::Path;

use crate::support::{DEBUG, Launch};

/// What Redis makes of each of the data directories.
const DIGEST: &str = "d8e91e328531c14ab47e05000f7333f8215df8c3";

fn with_files(mut launch: Launch, root: &Path, directory: &Path) -> Launch {
    for path in fs::read_dir(directory).unwrap().map(|file| file.unwrap().path()) {
        launch = if path.is_dir() {
            with_files(launch, root, &path)
        } else {
            launch.bytes(
                path.strip_prefix(root).unwrap().to_str().unwrap(),
                &fs::read(&path).unwrap(),
            )
        };
    }
    launch
}

#[test]
fn the_files_of_0_1_0_open_whole() {
    for (name, appendonly) in
        [("snapshot", "no"), ("aof-with-preamble", "yes"), ("aof-of-commands", "yes")]
    {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/0.1.0").join(name);
        let launch = Launch::herald(&format!("{DEBUG} --appendonly {appendonly}"));
        let server = with_files(launch, &root, &root).start();
        assert_eq!(server.digest(), DIGEST, "{name}");
        let mut client = server.client();
        client.answers("PEXPIRETIME expiring", ":9000000000000");
        client.answers("XPENDING stream readers", "[:1 2-0 2-0 [[ann 1]]]");
    }
}
