//! Transparent interception: a router with the manual's rules, an unconfigured client behind it,
//! and two resolvers beyond it.

use std::process::Command;

use crate::assert_contains;
use crate::rig::{Host, Network, Resolver, TestServer, code_blocks, run_command, skip};

fn shell(host: &Host, script: &str) -> String {
    host.run(|| run_command(Command::new("sh").args(["-ec", script]), true))
}

#[test]
fn intercepted_queries_are_answered_from_the_cache_as_if_by_their_destination() {
    let network = Network::new();
    let router = match network.add([10, 0, 0, 1].into()) {
        Ok(host) => host,
        Err(cause) => return skip("interception", &cause),
    };
    let client = network.add([172, 16, 0, 1].into()).unwrap();
    let resolver_hosts = [1, 2].map(|number| network.add([10, number, 0, 1].into()).unwrap());
    let _resolvers = resolver_hosts.each_ref().map(|host| {
        let address = host.address;
        let settings = format!(
            "interface: {address}@53\n access-control: 10.0.0.0/8 allow\n identity: at-{address}\n \
             local-zone: example.com static\n local-data: 'example.com 60 SOA a. b. 1 1 1 1 60'\n \
             local-data: 'a.example.com 600 A {address}'"
        );
        host.run(|| Resolver::unbound(5353, ([127, 0, 0, 1], 1).into(), &[&settings]))
    });

    shell(
        &router,
        &format!(
            "ip link add lan type veth peer name wire netns {}\n\
             ip address add 10.0.0.129/25 dev lan\n\
             ip link set lan up\necho 1 >/proc/sys/net/ipv4/ip_forward",
            client.namespace_path()
        ),
    );
    shell(
        &client,
        "ip address add 10.0.0.130/25 dev wire\nip link set wire up\n\
         ip route add default via 10.0.0.129",
    );

    let dig = |arguments: &str| shell(&client, &format!("dig -r +tries=1 +time=30 {arguments}"));
    assert_eq!(dig("+short @10.1.0.1 a.example.com"), "10.1.0.1\n");

    let server = router.run(|| {
        TestServer::serve(
            "",
            "[forward]\nallow = \"10.0.0.128/25\"\nintercept = [\"0.0.0.0:5301\", \"[::]:5301\"]",
        )
    });
    let rules = server.dir.write("rules.nft", code_blocks("docs/forwarding.md", "nft").concat());
    let routes = code_blocks("docs/forwarding.md", "sh")
        .into_iter()
        .find(|block| block.contains("fwmark"))
        .unwrap();
    shell(&router, &routes.replace("/etc/nftables.d/windrose.nft", rules.to_str().unwrap()));

    let packets =
        || resolver_hosts.each_ref().map(|host| network.link(&router, host, |link| link.packets));
    let query_both = || {
        for resolver in ["10.1.0.1", "10.2.0.1"] {
            assert_eq!(dig(&format!("+short @{resolver} a.example.com")), format!("{resolver}\n"));
            assert_contains!(dig(&format!("@{resolver} none.example.com")), "NXDOMAIN");
        }
    };

    query_both();
    let before = packets();
    query_both();
    assert_eq!(packets(), before);

    let metric =
        |way| router.run(|| server.metric(&format!("windrose_intercepted_total{{way=\"{way}\"}}")));
    assert_eq!(metric("cache"), 8.0);

    // Only the resolver itself sets AA.
    for unusual in ["+norecurse", "+tcp", "+nsid", "+ednsopt=65001"] {
        assert_contains!(dig(&format!("{unusual} @10.1.0.1 a.example.com")), "flags: qr aa");
    }
    assert_eq!(dig("+short @10.2.0.1 id.server CH TXT"), "\"at-10.2.0.1\"\n");
    assert_eq!([metric("cache"), metric("relay")], [8.0, 3.0]);
}
