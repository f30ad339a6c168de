//! The sum of money that an event is about.

use serde_json::Value;

/// Stripe counts most currencies in hundredths, ISK and UGX included.
const WHOLE_UNITS: [&str; 15] =
    ["BIF", "CLP", "DJF", "GNF", "JPY", "KMF", "KRW", "MGA", "PYG", "RWF", "VND", "VUV", "XAF", "XOF", "XPF"];
const THOUSANDTHS: [&str; 5] = ["BHD", "JOD", "KWD", "OMR", "TND"];

/// Such as `20.00 EUR`. None for an event whose object has no amount.
pub fn of(body: &[u8]) -> Option<String> {
    let event: Value = serde_json::from_slice(body).ok()?;
    let object = &event["data"]["object"];
    let refunded = (event["type"] == "charge.refunded").then_some("amount_refunded");
    // Less than the whole amount may have been captured.
    let captured = ["amount_captured", "amount_received"].into_iter().filter(|field| object[field].as_i64() > Some(0));
    let whole = ["amount", "amount_total", "total", "amount_paid", "amount_requested"];
    let amount = refunded.into_iter().chain(captured).chain(whole).find_map(|field| object[field].as_i64())?;
    let currency = object["currency"].as_str().filter(|code| code.len() == 3)?.to_ascii_uppercase();
    let decimals = match currency.as_str() {
        code if WHOLE_UNITS.contains(&code) => return Some(format!("{amount} {currency}")),
        code if THOUSANDTHS.contains(&code) => 3,
        _ => 2,
    };
    let sign = if amount < 0 { "-" } else { "" };
    let size = amount.unsigned_abs();
    let unit = 10_u64.pow(decimals);
    Some(format!("{sign}{}.{:0width$} {currency}", size / unit, size % unit, width = decimals as usize))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_currency_has_its_own_decimals_and_a_refund_its_own_sum() {
        let shown =
            |kind: &str, object: Value| of(json!({"type": kind, "data": {"object": object}}).to_string().as_bytes());
        let cases =
            [(2005, "eur", "20.05 EUR"), (500, "jpy", "500 JPY"), (5120, "kwd", "5.120 KWD"), (-5, "usd", "-0.05 USD")];
        for (amount, currency, expected) in cases {
            assert_eq!(shown("x", json!({"amount": amount, "currency": currency})).unwrap(), expected);
        }
        let charge = json!({"amount": 2000, "amount_refunded": 500, "currency": "eur"});
        assert_eq!(shown("charge.refunded", charge).unwrap(), "5.00 EUR");
        for (field, taken, expected) in [
            ("amount_captured", 6000, "60.00 EUR"),
            ("amount_received", 6000, "60.00 EUR"),
            ("amount_captured", 0, "100.00 EUR"),
        ] {
            assert_eq!(shown("x", json!({"amount": 10000, field: taken, "currency": "eur"})).unwrap(), expected);
        }
        assert_eq!(shown("x", json!({"amount": "2000", "currency": "eur"})), None);
    }
}
