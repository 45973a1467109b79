//! The sites and the GeoIP database that `nearest` is measured with.

use std::net::Ipv4Addr;
use std::sync::LazyLock;

use windrose_harness::{city, mmdb};
use windrose_model::Network;

/// The latitude and longitude of each site.
pub const SITES: [[f64; 2]; 8] = [
    [50.1, 8.7],
    [39.0, -77.5],
    [1.4, 104.0],
    [35.6, 139.8],
    [-23.4, -46.5],
    [37.6, -122.4],
    [-33.9, 151.2],
    [-26.1, 28.2],
];
const CITIES: usize = 20_000;

/// An MMDB file with cities at random locations. All of IPv4 is divided among them, in networks of
/// /16 to /22.
pub static DATABASE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    let random_city =
        |_| city("EU", "DE", [random.f64() * 120.0 - 55.0, random.f64() * 360.0 - 180.0]);
    let cities: Vec<_> = (0..CITIES).map(random_city).collect();

    let mut networks = Vec::new();
    for block in 0..1u32 << 16 {
        let prefix = random.u8(16..=22);
        for subnet in 0..1 << (prefix - 16) {
            let first = Ipv4Addr::from_bits(block << 16 | subnet << (32 - prefix));
            networks.push((Network::new(first.into(), prefix), random.usize(..CITIES)));
        }
    }
    mmdb(&cities, networks)
});

/// Returns Windrose's configuration of the sites, and of a service with one endpoint at each.
pub fn windrose_sections(name: &str, policy: &str) -> String {
    let site = |(index, location)| format!("[site.s{index}]\nlocation = {location:?}\n");
    let sites: String = SITES.iter().enumerate().map(site).collect();

    let endpoint =
        |index| format!("{{ address = \"192.0.2.{}\", site = \"s{index}\" }},", index + 1);
    let endpoints: String = (0..SITES.len()).map(endpoint).collect();

    format!(
        "{sites}[[service]]\nname = \"{name}\"\nttl = 30\nselect = \"{policy}\"\nendpoints = [{endpoints}]\n"
    )
}

/// Returns the configuration of gdnsd's `geoip` plugin, which orders the same sites by distance.
pub fn gdnsd_plugin() -> String {
    let list =
        |entry: fn(usize) -> String| (0..SITES.len()).map(entry).collect::<Vec<_>>().join(", ");
    format!(
        "geoip => {{\nmaps => {{ world => {{\ngeoip2_db => city.mmdb\ndatacenters => [{}]\nauto_dc_limit => 0\n\
         auto_dc_coords => {{ {} }}\n}} }}\nresources => {{ www => {{\nmap => world\nservice_types => up\ndcmap => {{ {} }}\n}} }}\n}}",
        list(|site| format!("s{site}")),
        list(|site| format!("s{site} => {:?}", SITES[site])),
        list(|site| format!("s{site} => 192.0.2.{}", site + 1)),
    )
}
