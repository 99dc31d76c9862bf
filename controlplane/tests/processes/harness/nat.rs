//! Hosts in network namespaces, each in a private network behind one router, which forwards only what it translates.
//!
//! Host number N has the address 10.0.N.2, and the router has 198.51.100.N for it. No namespace has a route out.

use super::{BINARY, Process, Site};
use std::process::Command;

/// What the router lets in to a host.
pub enum Opening {
    /// All of its public address, from which its own datagrams come too.
    OneToOne,
    /// Ports of its public address, each as a protocol, a public port and the host's. Its own datagrams leave from random
    /// ports of another address.
    Published(&'static [(&'static str, u16, u16)]),
}

pub struct Nat {
    site: Site,
    prefix: String,
    hosts: usize,
}

impl Nat {
    /// The hosts are numbered from 1, and know each public address as `hostN.test`. None can reach its own.
    pub fn new(openings: &[Opening]) -> Self {
        let nat = Self {
            site: Site::new(),
            prefix: format!("tailcast-nat-{:x}-", fastrand::u32(..)),
            hosts: openings.len(),
        };
        let router = nat.namespace(0);
        let mut script = format!(
            "ip netns add {router}
             ip -n {router} link set lo up
             ip netns exec {router} sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'\n"
        );
        let mut names = String::from("127.0.0.1 localhost\n127.0.1.1 myself.test\n");
        let mut inward = String::new();
        let mut outward = String::new();
        for (number, opening) in (1..).zip(openings) {
            let host = nat.namespace(number);
            let private = format!("10.0.{number}.2");
            let public = format!("198.51.100.{number}");
            script += &format!(
                "ip netns add {host}
                 ip -n {host} link add eth0 type veth peer name host{number} netns {router}
                 ip -n {router} address add 10.0.{number}.1/24 dev host{number}
                 ip -n {router} address add {public}/32 dev lo
                 ip -n {router} link set host{number} up
                 ip -n {host} address add {private}/24 dev eth0
                 ip -n {host} link set lo up
                 ip -n {host} link set eth0 up
                 ip -n {host} route add default via 10.0.{number}.1\n"
            );
            names += &format!("{public} host{number}.test\n");
            let to_host = format!("iifname != host{number} ip daddr {public}");
            match opening {
                Opening::OneToOne => {
                    inward += &format!("{to_host} dnat to {private}\n");
                    outward += &format!("ip saddr {private} snat to {public}\n");
                }
                Opening::Published(ports) => {
                    for (protocol, outer, inner) in *ports {
                        inward += &format!("{to_host} {protocol} dport {outer} dnat to {private}:{inner}\n");
                    }
                    outward += &format!("ip saddr {private} masquerade random\n");
                }
            }
        }
        script += &format!(
            "ip netns exec {router} sh -c 'echo 0 >/proc/sys/net/ipv4/icmp_ratemask'
             ip netns exec {router} nft -f - <<END
             table ip router {{
                 chain inward {{ type nat hook prerouting priority -100; {inward} }}
                 chain outward {{ type nat hook postrouting priority 100; {outward} }}
                 chain between {{ type filter hook forward priority 0; policy drop; ct status dnat accept; }}
             }}\nEND"
        );
        nat.site.write("hosts", &names);
        Process::start(Command::new("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin\n{script}")]))
            .succeeds();
        nat
    }

    /// Number 0 is the router.
    fn namespace(&self, number: usize) -> String {
        format!("{}{number}", self.prefix)
    }

    /// Its directory is the one that commands run in.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// Runs a `tailcast` command on a host. `ip` gives it mounts of its own.
    pub fn run(&self, host: usize, arguments: &str) -> Process {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace(host)]).current_dir(self.site.path(""));
        command.args(["sh", "-c", "mount --bind hosts /etc/hosts && exec \"$0\" \"$@\"", BINARY]);
        Process::start(
            command.args(arguments.split_whitespace()).env("TAILCAST_AGENT", "/nonexistent/agent.sock"),
        )
    }

    /// Writes the host's config, `N.toml`, with a data directory of its own and the further `keys`.
    pub fn configure(&self, host: usize, keys: &str) {
        self.site
            .write(&format!("{host}.toml"), &format!("data = 'data-{host}'\ncache.size = '64MiB'\n{keys}\n"));
    }

    pub fn launch(&self, host: usize, keys: &str) -> Process {
        self.configure(host, keys);
        self.run(host, &format!("serve --config {host}.toml"))
    }
}

impl Drop for Nat {
    fn drop(&mut self) {
        for number in 0..=self.hosts {
            Process::start(Command::new("ip").args(["netns", "delete", &self.namespace(number)])).status();
        }
    }
}
