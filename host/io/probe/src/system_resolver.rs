//! Looks up an endpoint's host name as an absolute name.
//!
//! Without its final dot, a name that does not exist is tried under each `search` domain of
//! resolv.conf, where a wildcard would give it some other host's address. With the dot, the C
//! library no longer finds it in the hosts file, so that is read here.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

const HOSTS_FILE: &str = "/etc/hosts";
const MAX_HOSTS_FILE_BYTES: u64 = 64 << 20;

/// Returns the addresses of a host. It blocks.
pub(crate) fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let listed = match File::open(HOSTS_FILE) {
        Ok(file) => find_in_hosts(BufReader::new(file.take(MAX_HOSTS_FILE_BYTES)), host),
        Err(_) => Vec::new(),
    };
    if !listed.is_empty() {
        return Ok(listed.into_iter().map(|address| (address, port).into()).collect());
    }
    Ok((absolute(host), port).to_socket_addrs()?.collect())
}

fn absolute(host: &str) -> String {
    format!("{}.", host.trim_end_matches('.'))
}

/// Returns the addresses that a hosts file gives a name, in the order of the file.
fn find_in_hosts(file: impl BufRead, host: &str) -> Vec<IpAddr> {
    let is_host =
        |name: &str| name.trim_end_matches('.').eq_ignore_ascii_case(host.trim_end_matches('.'));
    let address_in = |line: Vec<u8>| {
        let line = String::from_utf8_lossy(&line);
        let mut fields = line.split('#').next()?.split_whitespace();
        let address = fields.next()?.parse().ok()?;
        fields.any(is_host).then_some(address)
    };
    file.split(b'\n').map_while(Result::ok).filter_map(address_in).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_file_matches_whole_names_in_any_case() {
        let hosts = b"192.0.2.1 app App.example # db.example\n#192.0.2.2 app.example\n\xff\n\
                      192.0.2.3 my-app.example\n2001:db8::1\tapp.example.\r\n";
        let found =
            |host| Vec::from_iter(find_in_hosts(&hosts[..], host).iter().map(IpAddr::to_string));

        assert_eq!(found("app.example"), ["192.0.2.1", "2001:db8::1"]);
        assert_eq!(found("db.example"), [""; 0]);
    }
}
