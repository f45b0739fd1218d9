//! `metrics-port`: serves `/metrics` for Prometheus, `/healthz` and `/readyz`, from the event loop.
//!
//! | Module | Job |
//! |---|---|
//! | `port` | The open HTTP connections |
//! | `http` | Parsing a request and encoding a response |
//! | `report` | Building the metrics from the text of `INFO` |
//! | `names` | Which field of `INFO` is which metric |
//! | `page` | Prometheus's text format |

pub mod http;
mod names;
mod page;
mod port;
mod report;

use page::{Metric, Page, Type};
pub use port::{MetricsPort, Resource};
pub use report::Report;
