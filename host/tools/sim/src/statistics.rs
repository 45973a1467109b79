//! Means, quantiles and confidence intervals over the runs of a simulation.

/// The 97.5% quantiles of Student's t distribution, from one degree of freedom on.
const STUDENT_T: [f64; 9] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];

#[derive(Debug, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) value: f64,
    /// Half the width of the 95% confidence interval. A single run has none.
    pub(crate) margin: Option<f64>,
}

pub(crate) fn mean(values: impl Iterator<Item = f64>) -> Estimate {
    let values = Vec::from_iter(values);
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    if values.len() < 2 {
        return Estimate { value: mean, margin: None };
    }

    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
    let t = STUDENT_T.get(values.len() - 2).copied().unwrap_or(1.96 + 2.68 / (count - 1.0));
    Estimate { value: mean, margin: Some(t * (variance / count).sqrt()) }
}

/// Returns a quantile of all runs' values together. No run may be empty.
///
/// The margin is a jackknife estimate, which leaves out one run at a time.
pub(crate) fn pooled_quantile(runs: &[&[f32]], share: f64) -> Estimate {
    let mut descending = Vec::new();
    for (run, values) in runs.iter().enumerate() {
        descending.extend(values.iter().map(|&value| (value, run)));
    }
    descending.sort_unstable_by(|(left, _), (right, _)| right.total_cmp(left));

    let quantile_without = |left_out: Option<usize>| {
        let count = descending.len() - left_out.map_or(0, |run| runs[run].len());
        let above = count.saturating_sub((share * count as f64).ceil() as usize);
        let mut included = descending.iter().filter(|&&(_, run)| Some(run) != left_out);
        included.nth(above).map_or(0.0, |&(value, _)| f64::from(value))
    };

    let jackknife = mean((0..runs.len()).map(|run| quantile_without(Some(run))));
    Estimate {
        value: quantile_without(None),
        margin: jackknife.margin.map(|margin| margin * (runs.len() - 1) as f64),
    }
}

/// Returns the percentiles from 0 to 100. There must be at least one value.
pub(crate) fn percentiles(values: impl Iterator<Item = f32>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_unstable_by(f32::total_cmp);

    (0..=100).map(|percent| quantile(&values, f64::from(percent) / 100.0)).collect()
}

/// Returns the least value that this share of `sorted` does not exceed.
fn quantile(sorted: &[f32], share: f64) -> f64 {
    let rank = (share * sorted.len() as f64).ceil() as usize;
    sorted[rank.clamp(1, sorted.len()) - 1].into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mean_has_a_t_interval_from_two_values_on() {
        let estimate = mean([2.0, 4.0, 4.0, 6.0].into_iter());
        assert_eq!(estimate.value, 4.0);
        assert!((estimate.margin.unwrap() - 2.598).abs() < 0.001);

        assert_eq!(mean([3.0].into_iter()), Estimate { value: 3.0, margin: None });
    }

    #[test]
    fn quantiles_use_the_nearest_rank() {
        let median = pooled_quantile(&[&[1.0, 2.0], &[4.0, 3.0]], 0.5);
        assert_eq!(median, Estimate { value: 2.0, margin: Some(12.706) });

        let all = percentiles((1..=20).rev().map(|value| value as f32));
        let some = [0, 50, 95, 96, 100].map(|percent| all[percent]);
        assert_eq!(some, [1.0, 10.0, 19.0, 20.0, 20.0]);
    }
}
