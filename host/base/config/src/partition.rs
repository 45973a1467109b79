//! `[[partition]]`

use std::collections::HashSet;

use windrose_model::Partition;

use crate::fleet::read_name;
use crate::table::Table;
use crate::value::Value;

pub(crate) fn read_all(root: &mut Table, is_fleet: bool) -> Vec<Partition> {
    let (mut partitions, mut seen) = (Vec::<Partition>::new(), HashSet::new());
    for entry in root.get("partition").into_iter().flat_map(Value::items) {
        let Some(mut table) = entry.table("it as a [[partition]] section") else { continue };
        let name = table.require("name", "\"west\"").and_then(read_name);
        let network = |item: Value| {
            let network = item.network()?;
            if network.prefix_len() > if network.address().is_ipv4() { 24 } else { 48 } {
                item.error(
                    format!("{network} would split a client group"),
                    "write a /24 or a /48, or a shorter prefix",
                );
            } else if !seen.insert(network) {
                item.error(format!("{network} is listed twice"), "keep it in one partition");
            }
            Some(network)
        };
        let list = table.require("networks", "[\"0.0.0.0/1\"]");
        let networks =
            list.into_iter().flat_map(Value::non_empty_items).filter_map(network).collect();
        let Some(name) = name else { continue };
        if partitions.iter().any(|it| it.name == name) {
            table.error(format!("partition \"{name}\" is given twice"), "join their networks");
        } else if !is_fleet {
            table.document.warn(
                table.line,
                "a partition means nothing to a lone server",
                "add [fleet], or remove it",
            );
        }
        partitions.push(Partition { name, networks });
    }
    partitions
}
