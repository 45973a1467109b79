//! Turns the history's rows into the columns of a chart.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use windrose_api::{Series, SeriesPart, SiteTotal};
use windrose_history::Row;
use windrose_model::Site;

/// Beyond this many columns, the smallest are added up as one.
const MAX_COLUMNS: usize = 12;

pub(crate) fn tabulate(rows: &[Row], sites: &[Arc<Site>]) -> Series {
    let mut by_part = BTreeMap::<_, u64>::new();
    let mut by_site = BTreeMap::<_, u64>::new();
    for part in rows.iter().flat_map(|row| &row.parts) {
        *by_part.entry((&*part.site, &*part.name)).or_default() += part.count;
        *by_site.entry(&*part.site).or_default() += part.count;
    }

    let site_total = |(name, answers)| SiteTotal {
        name: non_empty(name),
        location: sites.iter().find(|site| site.name == name).and_then(|site| site.location),
        answers,
    };
    let mut sites: Vec<_> = by_site.into_iter().map(site_total).collect();
    sites.sort_by_key(|site| Reverse(site.answers));

    Series {
        times: rows.iter().map(|row| row.time).collect(),
        totals: rows.iter().map(|row| row.total).collect(),
        mean_ttls: rows.iter().map(|row| mean(row.ttls as f64, row.total)).collect(),
        parts: columns(rows, &by_part),
        sites,
        ..Series::default()
    }
}

/// `totals` has the count of each site and name over all rows.
fn columns(rows: &[Row], totals: &BTreeMap<(&str, &str), u64>) -> Vec<SeriesPart> {
    let has_others = totals.len() > MAX_COLUMNS;
    let mut shown: Vec<_> = totals.keys().copied().collect();
    shown.sort_by_key(|key| Reverse(totals[key]));
    shown.truncate(if has_others { MAX_COLUMNS - 1 } else { MAX_COLUMNS });
    shown.sort();

    let positions: HashMap<_, _> = shown.iter().copied().zip(0..).collect();
    let empty_column = |(site, name): (&str, &str)| SeriesPart {
        name: name.into(),
        site: non_empty(site),
        counts: vec![0; rows.len()],
        means: vec![None; rows.len()],
    };
    let others = has_others.then_some(("", "others"));
    let mut columns: Vec<_> = shown.into_iter().chain(others).map(empty_column).collect();

    for (index, row) in rows.iter().enumerate() {
        for part in &row.parts {
            let position = positions.get(&(&*part.site, &*part.name)).copied();
            let column = &mut columns[position.unwrap_or(positions.len())];
            column.counts[index] += part.count;
            column.means[index] = position.and_then(|_| mean(part.sum, part.samples));
        }
    }
    columns
}

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

/// Returns the mean to three decimal places.
fn mean(sum: f64, count: u64) -> Option<f64> {
    (count > 0).then(|| (sum / count as f64 * 1000.0).round() / 1000.0)
}

#[cfg(test)]
mod tests {
    use windrose_history::Part;

    use super::*;

    #[test]
    fn the_smallest_parts_are_added_up_and_no_count_is_lost() {
        let part = |count: u64| Part { name: format!("192.0.2.{count}"), count, ..Part::default() };
        let row = Row { parts: (1..=20).map(part).collect(), ..Row::default() };

        let columns = tabulate(&[row], &[]).parts;
        let others = columns.last().unwrap();
        assert_eq!((columns.len(), &*others.name, others.counts[0]), (MAX_COLUMNS, "others", 45));
        assert_eq!(columns.iter().map(|column| column.counts[0]).sum::<u64>(), 210);
    }
}
