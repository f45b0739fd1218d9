#!/usr/bin/env bash
# Starts a primary, two replicas and three sentinels on loopback, and shows one sentinel's events.
# Usage: sentinel-demo.sh PATH-TO-HERALD-SERVER [FIRST-PORT]
set -euo pipefail

readonly server=$1 first_port=${2:-7000}
dir=$(mktemp -d)

clean_up() {
    for process in $(jobs -pr); do
        kill "$process" 2>/dev/null || true
    done
    wait
    rm -r "$dir"
}
trap clean_up EXIT
trap exit INT TERM

# start PORT LINES [OPTION...]
start() {
    local home=$dir/$1
    mkdir "$home"
    printf 'port %s\nbind 127.0.0.1\ndir "%s"\n%s\n' "$1" "$home" "$2" >"$home/conf"
    touch "$home/log"
    "$server" "$home/conf" "${@:3}" >>"$home/log" 2>&1 &
    until grep -q 'Ready to accept' "$home/log"; do
        if ! kill -0 $! 2>/dev/null; then
            cat "$home/log" >&2
            exit 1
        fi
        sleep 0.05
    done
}

start "$first_port" 'repl-diskless-sync-delay 0'
primary=$!
echo "Primary   127.0.0.1:$first_port  process $!"
for port in $((first_port + 1)) $((first_port + 2)); do
    start "$port" "replicaof 127.0.0.1 $first_port"
    echo "Replica   127.0.0.1:$port  process $!"
done
for port in $((first_port + 3)) $((first_port + 4)) $((first_port + 5)); do
    start "$port" "sentinel monitor demo 127.0.0.1 $first_port 2
sentinel down-after-milliseconds demo 2000
sentinel failover-timeout demo 10000" --sentinel
    echo "Sentinel  127.0.0.1:$port  process $!"
done

printf '\nIn another terminal: kill -9 %s\nCtrl-C stops everything.\n\n' "$primary"
tail -n +1 -f "$dir/$((first_port + 3))/log" > >(grep --line-buffered -E ' [#*] [+-]') &
wait $!
