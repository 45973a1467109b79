//! Interoperable server cookies (RFC 9018).

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;
use windrose_dns::edns::{Cookie, ServerCookie};

const VERSION: u8 = 1;

// The limits of §4.3.
const MAX_AGE_SECONDS: i32 = 3600;
const RENEW_AFTER_SECONDS: i32 = 1800;
const MAX_SKEW_SECONDS: i32 = 300;

/// The cookie secrets. The first generates cookies, and all are accepted for verification. An
/// empty list disables cookies.
#[derive(Clone, Default)]
pub struct CookieSecrets(pub Vec<[u8; 16]>);

impl CookieSecrets {
    /// Returns the server cookie for the reply, and whether the received one is valid for `source`.
    #[inline(never)]
    pub fn verify(
        &self,
        cookie: &Cookie,
        source: IpAddr,
        unix_time: u64,
    ) -> (Option<ServerCookie>, bool) {
        let Some(current_secret) = self.0.first() else { return (None, false) };
        let now = unix_time as u32;

        let matched = self.find_secret(cookie, source, now);
        if matched.is_some_and(|(secret_index, age)| secret_index == 0 && age < RENEW_AFTER_SECONDS)
        {
            return (cookie.server, true);
        }

        let mut header = [VERSION, 0, 0, 0, 0, 0, 0, 0];
        header[4..].copy_from_slice(&now.to_be_bytes());
        (Some(generate(current_secret, &cookie.client, header, source)), matched.is_some())
    }

    /// If the server cookie is valid, returns the index of its secret and its age in seconds.
    #[inline]
    fn find_secret(&self, cookie: &Cookie, source: IpAddr, now: u32) -> Option<(usize, i32)> {
        let received = cookie.server?;
        let header @ [VERSION, _, _, _, timestamp @ ..] = *received.first_chunk::<8>()? else {
            return None;
        };
        let age = now.wrapping_sub(u32::from_be_bytes(timestamp)).cast_signed();
        if !(-MAX_SKEW_SECONDS..=MAX_AGE_SECONDS).contains(&age) {
            return None;
        }

        let secret_index = self.0.iter().position(|secret| {
            let expected = generate(secret, &cookie.client, header, source);
            // Comparing them as integers takes the same time wherever they differ.
            u128::from_ne_bytes(expected) ^ u128::from_ne_bytes(received) == 0
        })?;
        Some((secret_index, age))
    }
}

/// Computes a server cookie. `header` is the version, three reserved bytes and the timestamp.
fn generate(
    secret: &[u8; 16],
    client_cookie: &[u8; 8],
    header: [u8; 8],
    source: IpAddr,
) -> ServerCookie {
    let mut hasher = SipHasher24::new_with_key(secret);
    hasher.write(client_cookie);
    hasher.write(&header);
    match source {
        IpAddr::V4(address) => hasher.write(&address.octets()),
        IpAddr::V6(address) => hasher.write(&address.octets()),
    }
    bytemuck::cast([header, hasher.finish().to_le_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;

    // The first example in RFC 9018.
    const SECRET: [u8; 16] = 0xe5e9_73e5_a6b2_a43f_48e7_dc84_9e37_bfcf_u128.to_be_bytes();
    const CLIENT_COOKIE: [u8; 8] = 0x2464_c4ab_cf10_c957_u64.to_be_bytes();
    const SERVER_COOKIE: Option<ServerCookie> =
        Some(0x0100_0000_5cf7_9f11_1f81_30c3_eee2_9480_u128.to_be_bytes());
    const SOURCE: [u8; 4] = [198, 51, 100, 100];
    const ISSUED: u64 = 1_559_731_985;

    fn verify(secrets: &[[u8; 16]], source: [u8; 4], time: u64) -> (Option<ServerCookie>, bool) {
        let cookie = Cookie { client: CLIENT_COOKIE, server: SERVER_COOKIE };
        CookieSecrets(secrets.into()).verify(&cookie, source.into(), time)
    }

    #[test]
    fn generated_cookie_matches_the_rfc_example() {
        let cookie = Cookie { client: CLIENT_COOKIE, server: None };
        let result = CookieSecrets(vec![SECRET]).verify(&cookie, SOURCE.into(), ISSUED);
        assert_eq!(result, (SERVER_COOKIE, false));
    }

    #[test]
    fn cookie_is_valid_for_one_address_and_one_hour() {
        assert_eq!(verify(&[SECRET], SOURCE, ISSUED + 60), (SERVER_COOKIE, true));
        assert!(!verify(&[SECRET], [198, 51, 100, 101], ISSUED).1);

        let times = [ISSUED - 301, ISSUED - 300, ISSUED + 3600, ISSUED + 3601];
        let validity = times.map(|time| verify(&[SECRET], SOURCE, time).1);
        assert_eq!(validity, [false, true, true, false]);
    }

    #[test]
    fn cookie_from_an_older_secret_is_accepted_and_replaced() {
        let (renewed, is_valid) = verify(&[[7; 16], SECRET], SOURCE, ISSUED);
        assert!(is_valid);
        assert_ne!(renewed, SERVER_COOKIE);
    }
}
