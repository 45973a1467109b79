//! What name servers and agents know each other by.

use windrose_model::PublicKey;

use crate::value::Value;

pub(crate) fn read(value: Value) -> Option<PublicKey> {
    // It may be the private key, so it is not shown.
    let report =
        |cause| value.error(cause, "write what `windrose key` prints on the other machine");
    value.text()?.parse().map_err(report).ok()
}
