//! Server cookies that other makes of server can check too (RFC 9018).

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;
use windrose_dns::edns::{Cookie, ServerCookie};

/// §4.3, in seconds.
const LIFE: i32 = 3600;
const RENEWAL: i32 = 1800;
const SKEW: i32 = 300;

/// The first secret makes cookies, and any may have made one that comes back. Without one, there are no cookies.
#[derive(Clone, Default)]
pub struct Cookies(pub Vec<[u8; 16]>);

impl Cookies {
    /// The cookie to send, and whether the one that has come proves the client's address.
    #[inline(never)]
    pub fn judge(
        &self,
        cookie: &Cookie,
        source: IpAddr,
        unix_time: u64,
    ) -> (Option<ServerCookie>, bool) {
        let (Some(first), now) = (self.0.first(), unix_time as u32) else { return (None, false) };
        let make = |secret, head| make(secret, &cookie.client, head, source);
        let sound = cookie.server.and_then(|sent| {
            let head @ [1, _, _, _, time @ ..] = *sent.first_chunk::<8>()? else { return None };
            let age = now.wrapping_sub(u32::from_be_bytes(time)).cast_signed();
            // As one number, the comparison takes the same time wherever they differ.
            let fits =
                |secret| u128::from_ne_bytes(make(secret, head)) ^ u128::from_ne_bytes(sent) == 0;
            let secret = (-SKEW..=LIFE).contains(&age).then(|| self.0.iter().position(fits))??;
            Some((secret == 0 && age < RENEWAL).then_some(sent))
        });
        let fresh = || make(first, (1 << 56 | u64::from(now)).to_be_bytes());
        (Some(sound.flatten().unwrap_or_else(fresh)), sound.is_some())
    }
}

/// `head` is the version, three reserved bytes and the time.
fn make(secret: &[u8; 16], client: &[u8; 8], head: [u8; 8], source: IpAddr) -> ServerCookie {
    let mut hasher = SipHasher24::new_with_key(secret);
    hasher.write(client);
    hasher.write(&head);
    match source {
        IpAddr::V4(it) => hasher.write(&it.octets()),
        IpAddr::V6(it) => hasher.write(&it.octets()),
    }
    bytemuck::cast([head, hasher.finish().to_le_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rfcs_first_example_comes_out_and_proves_one_address_for_an_hour() {
        let secret = 0xe5e9_73e5_a6b2_a43f_48e7_dc84_9e37_bfcf_u128.to_be_bytes();
        let (client, then) = (0x2464_c4ab_cf10_c957_u64.to_be_bytes(), 1_559_731_985);
        let server = Some(0x0100_0000_5cf7_9f11_1f81_30c3_eee2_9480_u128.to_be_bytes());
        let judge = |secrets: &[[u8; 16]], server, host, time| {
            Cookies(secrets.into()).judge(
                &Cookie { client, server },
                [198, 51, 100, host].into(),
                time,
            )
        };
        assert_eq!(judge(&[secret], None, 100, then), (server, false));
        assert_eq!(judge(&[secret], server, 100, then + 60), (server, true));
        let times = [then - 301, then - 300, then + 3600, then + 3601];
        assert_eq!(times.map(|it| judge(&[secret], server, 100, it).1), [false, true, true, false]);
        assert!(!judge(&[secret], server, 101, then).1);
        let (renewed, is_sound) = judge(&[[7; 16], secret], server, 100, then);
        assert!(is_sound && renewed != server);
    }
}
