//! An audit as a table, JSON or CSV.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::matching::Audit;
use crate::commands::cells::{Format, cell, csv, pretty};

const COLUMNS: [&str; 7] = ["time", "kind", "amount", "currency", "record", "request", "detail"];

pub(super) fn write(audit: &Audit, format: Format, out: &mut impl Write) -> io::Result<()> {
    match format {
        Format::Table => table(audit, out),
        Format::Json => pretty(&whole(audit), out),
        Format::Csv => {
            let findings = audit.findings.iter().map(|finding| json!(finding));
            let open =
                audit.not_checked.iter().map(|line| json!({"kind": "not-checked", "detail": line}));
            let totals = audit.totals.lines.iter().map(|total| json!(total));
            csv(&findings.chain(open).chain(totals).collect::<Vec<_>>(), &COLUMNS, out)
        }
    }
}

fn whole(audit: &Audit) -> Value {
    let Audit { accounts, since, jobs, findings, not_checked, totals } = audit;
    let mut whole = json!({
        "accounts": accounts, "since": since, "jobs": jobs, "discrepancies": audit.discrepancies(),
        "findings": findings, "not_checked": not_checked,
    });
    if let (Some(whole), Value::Object(totals)) = (whole.as_object_mut(), json!(totals)) {
        whole.extend(totals);
    }
    whole
}

fn table(audit: &Audit, out: &mut impl Write) -> io::Result<()> {
    let Audit { jobs, totals, .. } = audit;
    let accounts: Vec<_> = audit.accounts.iter().map(|account| account.as_str()).collect();
    let since = cell(&json!({"since": audit.since.max(1)}), "since");
    writeln!(out, "{} since {since}", accounts.join(", "))?;
    writeln!(out, "jobs: {jobs}, charges: {}, paid sales: {}\n", totals.charges, totals.sales)?;
    if !audit.findings.is_empty() {
        writeln!(out, "{:<20}  {:<23}  {:>12}  RECORD", "TIME", "KIND", "AMOUNT")?;
        for finding in &audit.findings {
            let row = json!(finding);
            let [time, kind, amount, currency, record, request, detail] =
                COLUMNS.map(|column| cell(&row, column));
            writeln!(
                out,
                "{time:<20}  {kind:<23}  {:>12}  {record}",
                format!("{amount} {currency}")
            )?;
            let request = match request.is_empty() {
                true => request,
                false => format!(" (request {})", vin_support::text::excerpt(&request, 64)),
            };
            writeln!(out, "{:<20}  {detail}{request}", "")?;
        }
        writeln!(out)?;
    }
    for total in &totals.lines {
        writeln!(out, "{:<10}  {:>14} {}", total.kind, total.amount, total.currency)?;
    }
    if let Some(reason) = totals.no_margin {
        writeln!(out, "no margin: {reason}")?;
    }
    for line in &audit.not_checked {
        writeln!(out, "not checked: {line}")?;
    }
    writeln!(out, "\ndiscrepancies: {}", audit.discrepancies())
}
