//! Weighted random choice by Walker's alias method.

use crate::{Query, Random};

/// Picks positions in proportion to their weights, at a cost that does not grow with their
/// number. Build it in `update`.
#[derive(Default)]
pub struct WeightedChoice {
    columns: Vec<Column>,
    weights: Vec<f64>,
}

/// One column of the alias table: an equal slice of the probability, divided between the column's
/// own position and one alias.
struct Column {
    /// The probability of the column's own position, out of 2^32.
    threshold: u32,
    alias: u32,
}

impl WeightedChoice {
    /// Takes one weight for each endpoint of the pool. Weights that are not positive and finite
    /// count as 0; if all do, the choice is even.
    pub fn new(weights: impl IntoIterator<Item = f64>) -> Self {
        let usable = |weight: f64| if weight.is_finite() && weight > 0.0 { weight } else { 0.0 };
        let mut weights: Vec<f64> = weights.into_iter().map(usable).collect();
        if weights.iter().all(|&weight| weight == 0.0) {
            weights.fill(1.0);
        }

        let mean = weights.iter().sum::<f64>() / weights.len() as f64;
        let mut remaining: Vec<f64> = weights.iter().map(|weight| weight / mean).collect();
        let positions = 0..weights.len();
        let mut columns: Vec<_> = positions
            .clone()
            .map(|own| Column { threshold: u32::MAX, alias: own as u32 })
            .collect();

        let (mut light, mut heavy): (Vec<_>, Vec<_>) =
            positions.partition(|&at| remaining[at] < 1.0);
        while let (Some(short), Some(&donor)) = (light.pop(), heavy.last()) {
            let threshold = (remaining[short] * 2f64.powi(32)) as u32;
            columns[short] = Column { threshold, alias: donor as u32 };
            remaining[donor] -= 1.0 - remaining[short];
            if remaining[donor] < 1.0 {
                light.extend(heavy.pop());
            }
        }
        Self { columns, weights }
    }

    /// Picks among the endpoints that the reply does not contain yet. When only weights of 0
    /// remain it returns a position already picked, which ends the reply.
    #[inline]
    pub fn pick(&self, query: &mut Query) -> usize {
        let position = self.draw(query.random());
        if query.is_picked(position) {
            self.pick_from_rest(query).unwrap_or(position)
        } else {
            position
        }
    }

    #[inline]
    pub(crate) fn draw(&self, random: &mut Random) -> usize {
        let bits = random.bits();
        let position = (((bits >> 32) * self.columns.len() as u64) >> 32) as usize;
        let column = &self.columns[position];
        // A branch here would be mispredicted more often the more uneven the weights are.
        std::hint::select_unpredictable(
            (bits as u32) < column.threshold,
            position,
            column.alias as usize,
        )
    }

    #[cold]
    fn pick_from_rest(&self, query: &mut Query) -> Option<usize> {
        let fraction = query.random().fraction();
        let rest = || {
            let weights = self.weights.iter().copied().enumerate();
            weights.filter(|&(position, weight)| weight > 0.0 && !query.is_picked(position))
        };
        let mut point = fraction * rest().map(|(_, weight)| weight).sum::<f64>();
        let hit = rest().find(|(_, weight)| {
            point -= weight;
            point < 0.0
        });
        hit.or_else(|| rest().next()).map(|(position, _)| position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(weights: &[f64]) -> Vec<f64> {
        let choice = WeightedChoice::new(weights.iter().copied());
        let mut random = Random::new(1);
        let mut shares = vec![0.0; weights.len()];
        for _ in 0..200_000 {
            shares[choice.draw(&mut random)] += 1.0 / 200_000.0;
        }
        shares
    }

    #[test]
    fn shares_follow_weights() {
        for (share, expected) in shares(&[1.0, 2.0, 7.0]).into_iter().zip([0.1, 0.2, 0.7]) {
            assert!((share - expected).abs() < 0.005, "{share} for {expected}");
        }
    }

    #[test]
    fn unusable_weights_are_never_drawn_unless_all_are() {
        assert_eq!(shares(&[0.0, f64::NAN, -1.0, f64::INFINITY, 3.0])[..4], [0.0; 4]);
        assert!((shares(&[0.0, 0.0])[0] - 0.5).abs() < 0.005);
    }
}
