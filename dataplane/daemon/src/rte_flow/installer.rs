//! The thread that calls the devices, and reports on them.

use std::collections::BTreeSet;
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use holdfast_api::{DpdkPortInfo, FlowCounters, FlowInfo, FlowState, Reply, Request, record};
use holdfast_fpm::{Family, PolicyRule};
use holdfast_ports::rte_flow::{FlowRequest, FlowTable, Pattern, Placement};
use holdfast_ports::{DpdkFlows, PortId};
use tokio::sync::oneshot;
use tracing::info;

use super::inputs::{Inputs, Port, RuleTarget};

pub enum Command {
    Follow(Inputs),
    Report(Request, oneshot::Sender<Vec<Reply>>),
}

pub struct Installer {
    devices: DpdkFlows,
    table: FlowTable<PolicyRule, DpdkFlows>,
    inputs: Inputs,
    rule_adds: u64,
    rule_deletes: u64,
    /// The ports and reasons of the present refusals, each of which is logged once.
    logged: BTreeSet<(String, String)>,
}

fn applies(rule: &PolicyRule, port: &Port) -> bool {
    rule.input.as_ref().is_none_or(|it| *it == port.info.name)
}

fn flow_request(
    inputs: &Inputs,
    rule: &PolicyRule,
    target: &RuleTarget,
    port: &Port,
) -> Option<FlowRequest<PolicyRule>> {
    let redirect = match target {
        RuleTarget::Nowhere => return None,
        RuleTarget::Software(reason) => Err((*reason).into()),
        RuleTarget::Gateway(gateway) => inputs.exit(port, gateway),
    };
    let pattern = Pattern {
        ipv6: rule.family == Family::Ipv6,
        source: rule.source,
        destination: rule.destination,
        protocol: rule.ip_protocol,
        source_ports: rule.source_ports,
        destination_ports: rule.destination_ports,
        dscp: rule.dscp,
        expiring: false,
    };
    Some(FlowRequest {
        rule: rule.clone(),
        port: port.info.id,
        mac: port.link.map_or([0; 6], |link| link.mac),
        pattern,
        redirect,
    })
}

impl Installer {
    pub fn new(devices: DpdkFlows) -> Self {
        Self {
            table: FlowTable::new(devices.clone()),
            devices,
            inputs: Inputs::default(),
            rule_adds: 0,
            rule_deletes: 0,
            logged: BTreeSet::new(),
        }
    }

    pub fn serve(mut self, commands: &Receiver<Command>) {
        let mut retry: Option<Instant> = None;
        loop {
            let first = match retry {
                Some(deadline) => commands.recv_deadline(deadline),
                None => commands.recv().map_err(Into::into),
            };
            if matches!(first, Err(RecvTimeoutError::Disconnected)) {
                return;
            }
            let (mut is_due, mut queries) = (first.is_err(), Vec::new());
            // A slow device skips to the latest inputs.
            for command in first.into_iter().chain(commands.try_iter()) {
                match command {
                    Command::Follow(inputs) => {
                        self.adopt(inputs);
                        is_due = true;
                    }
                    Command::Report(request, sender) => queries.push((request, sender)),
                }
            }
            if is_due {
                retry = self.sync();
            }
            for (request, sender) in queries {
                // The client may have left.
                let _ = sender.send(self.report(&request));
            }
        }
    }

    fn adopt(&mut self, inputs: Inputs) {
        let [old, new] = [&self.inputs, &inputs]
            .map(|it| BTreeSet::from_iter(it.rules.iter().map(|(rule, _)| rule)));
        self.rule_adds += new.difference(&old).count() as u64;
        self.rule_deletes += old.difference(&new).count() as u64;
        self.inputs = inputs;
    }

    fn sync(&mut self) -> Option<Instant> {
        let inputs = &self.inputs;
        let mut requests = Vec::new();
        for port in &inputs.ports {
            let rules = inputs.rules.iter().filter(|(rule, _)| applies(rule, port));
            requests.extend(
                rules.filter_map(|(rule, target)| flow_request(inputs, rule, target, port)),
            );
        }
        let retry = self.table.sync(&requests, &inputs.local, Instant::now());
        let flows = self.flows().into_iter().map(|(flow, _)| flow);
        let refused = flows.filter(|it| it.state == FlowState::Refused);
        let standing = BTreeSet::from_iter(refused.filter_map(|it| Some((it.input, it.reason?))));
        for (port, reason) in standing.difference(&self.logged) {
            info!("port {port} refuses a flow, so the rule runs in software: {reason}");
        }
        self.logged = standing;
        retry
    }

    /// Each with its port, and without its counters.
    fn flows(&self) -> Vec<(FlowInfo, Option<PortId>)> {
        let mut flows = Vec::new();
        for (rule, target) in &self.inputs.rules {
            let ports = self.inputs.ports.iter().filter(|port| applies(rule, port));
            let mut inputs = Vec::from_iter(ports.map(|it| (&it.info.name, Some(it.info.id))));
            if inputs.is_empty() {
                inputs.extend(rule.input.iter().map(|name| (name, None)));
            }
            for (input, port) in inputs {
                let (state, reason) = self.state(rule, port);
                let mut flow = record!(FlowInfo {
                    rule: Some(rule.clone()),
                    input: input.clone(),
                    state,
                    reason,
                });
                if let RuleTarget::Gateway(gateway) = target {
                    (flow.gateway, flow.mac) =
                        (Some(gateway.address), gateway.adjacency.destination_mac);
                    flow.output = Some(gateway.interface.clone());
                }
                flows.push((flow, port));
            }
        }
        flows.sort_by(|(one, _), (other, _)| one.input.cmp(&other.input));
        flows
    }

    fn state(&self, rule: &PolicyRule, port: Option<PortId>) -> (FlowState, Option<String>) {
        let reason = match port.map(|port| self.table.placement(rule, port)) {
            None => "the input is not a dpdk port".into(),
            Some(None) => "its table has no route for it".into(),
            Some(Some(Placement::Hardware)) => return (FlowState::Installed, None),
            Some(Some(Placement::Refused(why))) => return (FlowState::Refused, Some(why.clone())),
            Some(Some(Placement::Ineligible(why))) => why.clone(),
            Some(Some(Placement::Behind(earlier))) => {
                format!(
                    "it overlaps rule {}, which is in software",
                    earlier.priority
                )
            }
        };
        (FlowState::Ineligible, Some(reason))
    }

    fn report(&mut self, request: &Request) -> Vec<Reply> {
        match request {
            Request::DpdkPorts => self.inputs.ports.iter().map(|it| self.port(it)).collect(),
            Request::DpdkCounters => vec![Reply::DpdkCounters(self.counters())],
            _ => Vec::from_iter(self.flows().into_iter().map(|(mut flow, port)| {
                if let Some((rule, port)) = flow.rule.as_ref().zip(port) {
                    [flow.packets, flow.bytes] = self.table.count(rule, port);
                }
                Reply::DpdkFlow(flow)
            })),
        }
    }

    fn port(&self, Port { info, ifindex, .. }: &Port) -> Reply {
        let device = self.devices.describe(info.id);
        let on_port = || self.table.flows().filter(|flow| flow.port == info.id);
        Reply::DpdkPort(record!(DpdkPortInfo {
            name: info.name.clone(),
            ifindex: *ifindex,
            number: device.as_ref().map(|it| it.number),
            device: device.as_ref().map(|it| it.name.clone()),
            switch: device.and_then(|it| it.switch),
            driver: info.mode.clone(),
            queues: info.queues as u64,
            flows: on_port().filter(|it| it.redirect.is_some()).count() as u64,
            guards: on_port().filter(|it| it.redirect.is_none()).count() as u64,
        }))
    }

    fn counters(&self) -> FlowCounters {
        let (flows, totals) = (self.flows(), self.table.totals());
        let count = |state| flows.iter().filter(|(it, _)| it.state == state).count() as u64;
        record!(FlowCounters {
            rule_adds: self.rule_adds,
            rule_deletes: self.rule_deletes,
            installed: count(FlowState::Installed),
            ineligible: count(FlowState::Ineligible),
            refused: count(FlowState::Refused),
            flow_creates: totals.created,
            flow_destroys: totals.destroyed,
            create_failures: totals.refused,
            destroy_failures: totals.failed_removals,
        })
    }
}
