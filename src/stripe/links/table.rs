//! How the object of each of Stripe's event types finds its owner, or why it has none.
//!
//! `scripts/sdk/event_types.py` fails if Stripe's SDK has a type that this table lacks.

use serde::{Deserialize, Serialize};

use Owner::*;
use Step::*;
use Tie::{Inherit, Part};

pub(super) type Path = &'static [&'static str];

/// What a child passes to its parent. Every child may inherit from its parent. Of two ties the later one counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tie {
    /// Nothing, and it inherits only where no other link leads to a tag.
    Reference,
    /// Nothing.
    Inherit,
    /// Nothing. It is a link of format 1, which is stored at both ends.
    Peer,
    /// Its own tags, as an invoice does to its subscription.
    Invoice,
    /// Its own tags and its descendants'.
    Part,
}

/// Whose an object is, unless it has a tag of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    /// Its purchase's.
    Purchase,
    /// The same, if it links to one.
    Linked,
    /// With `customers`, the owner of its purchases.
    Customer,
    /// Its customer's.
    OfCustomer,
    /// That of the connected account that it describes.
    OfSeller,
    /// Nobody's, since sites share it or nothing ties it to a purchase.
    Shared,
    /// Nobody's, and it cannot have a tag either.
    Nobody,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Parents(Tie, &'static [Path]),
    Children(Tie, &'static [Path]),
    /// It is part of each of these, and each of them is part of the next.
    Chain(&'static [Path]),
    /// The schedule or quote that made it.
    Origin(&'static [Path]),
    /// The charges that an old PaymentIntent lists.
    ListedCharges,
    OrderReference,
    /// An `order_reference` that was cut short may mean it.
    ShortName,
    /// A seller's payment inherits from the platform's transfer.
    PlatformsTransfer,
    /// The fee of a direct charge inherits from the seller's charge.
    SellersCharge,
    /// With `customers`, it has the owner of its customer's purchases if it is part of none.
    OrCustomer,
    /// Its id is not that of one object.
    NoId,
    /// Its thin event names no object, but has the links once it is fetched.
    InEvent,
    /// Its thin event names something that does not lead to its owner.
    HiddenIfThin,
}

pub(super) struct Row {
    /// Whole types, or types without their last part. Thin types of `/v1` count without their `v1.`.
    types: &'static [&'static str],
    /// The values of the object's field `object`.
    pub objects: &'static [&'static str],
    pub owner: Owner,
    pub steps: &'static [Step],
}

const fn row(
    types: &'static [&'static str],
    objects: &'static [&'static str],
    owner: Owner,
    steps: &'static [Step],
) -> Row {
    Row { types, objects, owner, steps }
}

const SUBSCRIPTION: &[Path] = &[&["subscription"], &["parent", "subscription_details", "subscription"]];
const QUOTE: &[Path] = &[&["quote"], &["parent", "quote_details", "quote"]];
const OF_CHARGE: &[Step] = &[Chain(&[&["charge"], &["payment_intent"]])];

#[rustfmt::skip]
const TABLE: &[Row] = &[
    row(&["checkout.session"], &["checkout.session"], Purchase,
        &[Chain(&[&["setup_intent"], &["payment_intent"], &["invoice"], &["subscription"]]), ShortName]),
    row(&["payment_intent"], &["payment_intent"], Purchase,
        &[Children(Part, &[&["latest_charge"]]), ListedCharges, Parents(Part, &[&["invoice"]]), OrderReference]),
    // A seller's `payment.created` is about a charge, and is missing from the SDK.
    row(&["charge", "payment"], &["charge"], Purchase, &[Chain(&[&["payment_intent"], &["invoice"]]), PlatformsTransfer]),
    row(&["refund", "charge.refund"], &["refund"], Purchase, OF_CHARGE),
    row(&["charge.dispute"], &["dispute"], Purchase, OF_CHARGE),
    row(&["review"], &["review"], Purchase, OF_CHARGE),
    row(&["radar.early_fraud_warning"], &["radar.early_fraud_warning"], Purchase, OF_CHARGE),
    row(&["customer.subscription"], &["subscription"], Purchase, &[
        Children(Tie::Invoice, &[&["latest_invoice"]]),
        Children(Part, &[&["pending_setup_intent"], &["schedule"]]),
        Origin(&[&["schedule"]]),
    ]),
    row(&["subscription_schedule"], &["subscription_schedule"], Purchase,
        &[Parents(Part, &[&["subscription"], &["released_subscription"]])]),
    row(&["quote"], &["quote"], Purchase, &[Parents(Part, &[&["subscription"], &["invoice"], &["subscription_schedule"]])]),
    row(&["invoice"], &["invoice"], Purchase, &[
        Parents(Tie::Invoice, SUBSCRIPTION),
        Parents(Part, &[&["from_invoice", "invoice"]]),
        Children(Part, &[&["payment_intent"], &["charge"]]),
        Children(Part, QUOTE),
        Origin(QUOTE),
        ShortName,
    ]),
    // The kind is ours, for what its thin event shows.
    row(&["invoice.upcoming"], &["upcoming_invoice"], Purchase, &[NoId, InEvent, Parents(Inherit, SUBSCRIPTION)]),
    row(&["invoice_payment"], &["invoice_payment"], Purchase,
        &[Chain(&[&["payment", "charge"], &["payment", "payment_intent"], &["invoice"]])]),
    row(&["credit_note"], &["credit_note"], Purchase, &[Parents(Part, &[&["invoice"]])]),
    row(&["setup_intent"], &["setup_intent"], Purchase, &[OrCustomer]),
    // It has only thin events, which name no object.
    row(&["payment_attempt_record_entry"], &[], Purchase, &[]),

    row(&["invoiceitem"], &["invoiceitem"], Linked, &[Parents(Inherit, &[&["invoice"]]), Parents(Inherit, SUBSCRIPTION)]),
    row(&["customer.discount"], &["discount"], Linked,
        &[Parents(Inherit, &[&["subscription"], &["invoice"], &["checkout_session"]]), OrCustomer]),
    row(&["transfer"], &["transfer"], Linked, &[Parents(Inherit, &[&["source_transaction"]])]),
    row(&["application_fee"], &["application_fee"], Linked, &[Parents(Inherit, &[&["originating_transaction"]]), SellersCharge]),
    row(&["application_fee.refund"], &["fee_refund"], Linked, &[Parents(Inherit, &[&["fee"]])]),
    row(&["reserve.hold"], &["reserve.hold"], Linked, &[Parents(Inherit, &[&["source_charge"]])]),
    row(&["reserve.release"], &["reserve.release"], Linked, &[Parents(Inherit, &[&["reserve_hold"]])]),

    row(&["customer"], &["customer"], Customer, &[]),
    row(&["payment_method"], &["payment_method"], OfCustomer, &[]),
    row(&["customer.source", "source"], &["bank_account", "card", "source"], OfCustomer, &[]),
    row(&["customer.tax_id"], &["tax_id"], OfCustomer, &[]),
    row(&["cash_balance"], &["cash_balance"], OfCustomer, &[]),
    row(&["customer_cash_balance_transaction"], &["customer_cash_balance_transaction"], OfCustomer, &[]),
    row(&["billing.alert"], &["billing.alert_triggered"], OfCustomer, &[HiddenIfThin]),
    row(&["billing.credit_grant"], &["billing.credit_grant"], OfCustomer, &[]),
    row(&["billing.credit_balance_transaction"], &["billing.credit_balance_transaction"], OfCustomer,
        &[Parents(Inherit, &[&["credit_grant"]])]),
    row(&["billing_portal.session"], &["billing_portal.session"], OfCustomer, &[]),
    row(&["entitlements.active_entitlement_summary"], &["entitlements.active_entitlement_summary"], OfCustomer, &[]),
    row(&["financial_connections.account"], &["financial_connections.account"], OfCustomer, &[]),
    row(&["identity.verification_session"], &["identity.verification_session"], OfCustomer, &[]),
    row(&["mandate"], &["mandate"], OfCustomer, &[Parents(Inherit, &[&["payment_method"]])]),
    row(&["three_d_secure.authentication"], &["three_d_secure.authentication"], OfCustomer,
        &[Parents(Inherit, &[&["payment_method"]])]),
    row(&["source.transaction", "source.mandate_notification"], &["source_transaction", "source_mandate_notification"],
        OfCustomer, &[Parents(Inherit, &[&["source"]])]),

    // Every seller has the same application, and capabilities with the same ids.
    row(&["account.application", "capability"], &["application", "capability"], OfSeller, &[NoId]),
    row(&["account.external_account"], &["bank_account", "card"], OfSeller, &[]),
    row(&["person"], &["person"], OfSeller, &[]),
    // An account of `/v2` is the platform's own object.
    row(&["v2.core.account_person"], &["v2.core.account_person"], Shared, &[Parents(Inherit, &[&["account"]])]),
    row(&["v2.core.account_link"], &["v2.core.account_link"], Shared, &[InEvent, Parents(Inherit, &[&["account_id"]])]),
    row(&["account", "v2.core.account"], &["account", "v2.core.account"], Shared, &[]),

    // The catalogue and the settings, which sites share.
    row(&[
        "billing.meter", "billing_portal.configuration", "coupon", "payment_link", "plan", "price", "product",
        "promotion_code", "tax_rate", "v2.commerce.product_catalog.imports",
    ], &[], Shared, &[]),
    // A reader takes one site's payment after another's.
    row(&["terminal.device_asset_version", "terminal.reader"], &[], Shared, &[]),
    // The account's own money, which is of many purchases or of none.
    row(&[
        "climate.order", "climate.product", "payout", "reserve.plan", "topup",
        "issuing_authorization", "issuing_card", "issuing_cardholder", "issuing_dispute",
        "issuing_personalization_design", "issuing_token", "issuing_transaction",
        "treasury.credit_reversal", "treasury.debit_reversal", "treasury.financial_account", "treasury.inbound_transfer",
        "treasury.outbound_payment", "treasury.outbound_transfer", "treasury.received_credit", "treasury.received_debit",
        "v2.money_management.adjustment", "v2.money_management.financial_account",
        "v2.money_management.financial_address", "v2.money_management.inbound_transfer",
        "v2.money_management.outbound_payment", "v2.money_management.payout_intent", "v2.money_management.payout_method",
        "v2.money_management.received_credit", "v2.money_management.recipient_verification",
        "v2.money_management.transaction",
    ], &[], Shared, &[]),
    // The account's tools.
    row(&[
        "apps.install", "file", "financial_connections.authorization", "reporting.report_run", "reporting.report_type",
        "sigma.scheduled_query_run", "test_helpers.test_clock", "v2.core.claimable_sandbox", "v2.core.event_destination",
        "v2.signals.account_evaluation", "v2.signals.account_signal",
    ], &[], Shared, &[]),
    row(&["balance", "balance_settings", "billing.meter.no_meter_found", "tax.settings"], &[], Nobody, &[]),
];

/// None for a type that the table lacks, unless its object is of a known kind. A fetched object has no type.
pub(super) fn find(event_type: &str, object: &str) -> Option<&'static Row> {
    let whole = event_type.strip_prefix("v1.").unwrap_or(event_type);
    let family = whole.rsplit_once('.').map_or(whole, |(family, _)| family);
    // As in `v2.core.account[identity].updated`.
    let family = family.split_once('[').map_or(family, |(family, _)| family);
    let of_type = |name: &str| TABLE.iter().find(|row| row.types.contains(&name));
    let of_family = of_type(family);
    // `source.mandate_notification` is both a type and a family.
    of_type(whole)
        .or(of_family.filter(|row| row.objects.contains(&object)))
        .or_else(|| TABLE.iter().find(|row| row.objects.contains(&object)))
        .or(of_family)
        .or_else(|| of_type(object))
}

/// The first field of each link.
#[cfg(test)]
pub(super) fn fields() -> impl Iterator<Item = &'static str> {
    let paths = TABLE.iter().flat_map(|row| row.steps).flat_map(|step| match step {
        Parents(_, paths) | Children(_, paths) | Chain(paths) | Origin(paths) => *paths,
        _ => &[],
    });
    paths.map(|path| path[0])
}
