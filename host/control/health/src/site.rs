//! What is measured of a site as a whole: its bandwidth and its packet loss.

use std::collections::HashMap;
use std::sync::Arc;

use windrose_model::{Settings, SiteCheck};

use crate::StagedHealth;
use crate::monitor::RunningCheck;

/// The gauges of all sites that have any.
#[derive(Default)]
pub struct SiteHealth(HashMap<u32, SiteGauges>);

/// The bandwidth meters and the loss probe of one site.
#[derive(Default)]
pub struct SiteGauges {
    /// Each with its scale.
    meters: Vec<(Arc<RunningCheck>, f64)>,
    loss: Option<Arc<RunningCheck>>,
}

impl SiteHealth {
    pub fn new(settings: &Settings, staged: &mut StagedHealth) -> Self {
        let mut start =
            |gauge: &SiteCheck| staged.check(&gauge.address, &gauge.check, gauge.observers.clone());
        let mut sites = HashMap::<_, SiteGauges>::new();
        for meter in &settings.meters {
            sites.entry(meter.site.id).or_default().meters.push((start(meter), meter.check.scale));
        }
        for loss in &settings.loss_probes {
            sites.entry(loss.site.id).or_default().loss = Some(start(loss));
        }
        Self(sites)
    }

    /// Returns the gauges of the site with this id.
    pub fn get(&self, site: u32) -> Option<&SiteGauges> {
        self.0.get(&site)
    }
}

impl SiteGauges {
    /// Returns the sum of the meters. A saturated switch may stop answering, so a meter's last
    /// value counts for as long as any meter works.
    pub fn bandwidth(&self) -> Option<f64> {
        self.meters.iter().find_map(|(meter, _)| value_if_up(meter))?;
        let scaled =
            |(meter, scale): &(Arc<RunningCheck>, f64)| Some(meter.verdict().value? * scale);
        let sum: f64 = self.meters.iter().filter_map(scaled).sum();
        sum.is_finite().then_some(sum)
    }

    /// Returns the share of pings that are lost. An address that answers none at all says nothing
    /// about the path to its site.
    pub fn loss(&self) -> Option<f64> {
        value_if_up(self.loss.as_ref()?).filter(|loss| (0.0..1.0).contains(loss))
    }

    pub(crate) fn checks(&self) -> impl Iterator<Item = &Arc<RunningCheck>> {
        self.meters.iter().map(|(meter, _)| meter).chain(&self.loss)
    }
}

fn value_if_up(check: &RunningCheck) -> Option<f64> {
    let verdict = check.verdict();
    verdict.value.filter(|_| verdict.is_up)
}
