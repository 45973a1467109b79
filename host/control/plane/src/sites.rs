//! What is measured of a site as a whole.

use std::collections::HashMap;
use std::sync::Arc;

use windrose_config::Config;

use crate::panel::{Panel, ProbeId};
use crate::probes::Probes;

#[derive(Default)]
pub(crate) struct Gauges {
    /// Each with its scale.
    meters: Vec<(Arc<Panel>, f64)>,
    loss: Option<Arc<Panel>>,
}

impl Gauges {
    /// By the site's id, for the sites that have any.
    pub(crate) fn of_sites(config: &Config, probes: &Probes) -> HashMap<u32, Self> {
        let mut sites = HashMap::<_, Self>::new();
        for meter in &config.model.settings.meters {
            let panel = probes.of_gauge(meter).map(|it| (it, meter.check.scale));
            sites.entry(meter.site.id).or_default().meters.extend(panel);
        }
        for loss in &config.model.settings.losses {
            sites.entry(loss.site.id).or_default().loss = probes.of_gauge(loss);
        }
        sites
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = ProbeId> {
        self.meters.iter().map(|(panel, _)| panel).chain(&self.loss).map(|panel| panel.id)
    }

    /// A switch that is saturated may stop answering, so its last figure counts while any works.
    pub(crate) fn bandwidth(&self) -> Option<f64> {
        self.meters.iter().find_map(|(panel, _)| working(panel))?;
        let figures =
            self.meters.iter().filter_map(|(panel, scale)| Some(panel.verdict().figure? * scale));
        Some(figures.sum()).filter(|sum: &f64| sum.is_finite())
    }

    /// An address that answers no ping at all says nothing of the way to its site.
    pub(crate) fn loss(&self) -> Option<f64> {
        working(self.loss.as_ref()?).filter(|loss| (0.0..1.0).contains(loss))
    }
}

fn working(panel: &Panel) -> Option<f64> {
    Some(panel.verdict()).filter(|it| it.up)?.figure
}
