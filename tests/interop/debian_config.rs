//! Tests that Herald starts with the `redis.conf` that Debian ships.

use std::fs::File;

use crate::support::Launch;

const PATH: &str = "/etc/redis/redis.conf";

/// Flags that override the config file, so that the test does not use the port or the files of the
/// Redis installed on the machine.
const OVERRIDES: &str = "--port {port} --bind 127.0.0.1 --dir {dir} --logfile '' \
                         --pidfile {dir}/redis.pid --daemonize no";

#[test]
fn debians_config_file_loads_unedited() {
    if let Err(error) = File::open(PATH) {
        panic!(
            "{PATH}: {error}. It comes with `sudo apt-get install redis-server`, and only root \
             and the group redis may read it."
        );
    }
    Launch::exactly(&format!("--check-config {PATH}")).run().check(0, &[]);
    let server = Launch::exactly(&format!("{PATH} {OVERRIDES}")).start();
    let [mut subscriber, mut publisher] = server.clients();
    publisher.info().check(&format!("config_file={PATH}"));
    subscriber.answers("SUBSCRIBE ch", "[subscribe ch :1]");
    publisher.answers("PUBLISH ch hi", ":1");
    subscriber.receives("[message ch hi]");
}
