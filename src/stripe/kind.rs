//! The kinds of object that others link to. A link holds only an id, whose prefix tells the kind.
//!
//! The id of another account's object ends in `@` and that account, which is empty for the platform.

/// In place of a connected account.
pub const PLATFORM: &str = "";

pub fn of_account(id: &str, account: &str) -> String {
    [id, account].join("@")
}

/// The account that the id names, if it is not the reader's own.
pub fn account_of(id: &str) -> Option<&str> {
    id.split_once('@').map(|(_, account)| account)
}

pub fn is_elsewhere(id: &str) -> bool {
    account_of(id).is_some()
}

/// The id as Stripe writes it.
pub fn bare(id: &str) -> &str {
    id.split_once('@').map_or(id, |(id, _)| id)
}

/// Turns an id as the account `from` writes it into the same as the account `to` does.
pub fn rebase(id: &str, from: &str, to: &str) -> String {
    match account_of(id).unwrap_or(from) {
        account if account == to || id.is_empty() => bare(id).to_owned(),
        account => of_account(bare(id), account),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An account of `/v2` that acts as a customer.
    Account,
    ApplicationFee,
    Charge,
    CreditGrant,
    Customer,
    Invoice,
    Payment,
    PaymentMethod,
    Quote,
    Schedule,
    Session,
    SetupIntent,
    Source,
    Subscription,
    Transfer,
}

/// Of two prefixes that fit, the first counts.
pub const PREFIXES: [(&str, Kind); 18] = [
    ("acct_", Kind::Account),
    ("card_", Kind::PaymentMethod),
    ("ch_", Kind::Charge),
    ("credgr_", Kind::CreditGrant),
    ("cs_", Kind::Session),
    ("cus_", Kind::Customer),
    ("fee_", Kind::ApplicationFee),
    ("in_", Kind::Invoice),
    ("pi_", Kind::Payment),
    ("pm_", Kind::PaymentMethod),
    ("py_", Kind::Charge),
    ("qt_", Kind::Quote),
    ("seti_", Kind::SetupIntent),
    ("src_", Kind::Source),
    ("su_", Kind::Subscription),
    ("sub_sched_", Kind::Schedule),
    ("sub_", Kind::Subscription),
    ("tr_", Kind::Transfer),
];

impl Kind {
    pub fn of(id: &str) -> Option<Self> {
        PREFIXES.iter().find(|(prefix, _)| id.starts_with(prefix)).map(|(_, kind)| *kind)
    }

    /// Where the API has objects of this kind.
    pub(super) fn collection(self) -> &'static str {
        match self {
            Self::Account => "/v2/core/accounts",
            Self::ApplicationFee => "/v1/application_fees",
            Self::Charge => "/v1/charges",
            Self::CreditGrant => "/v1/billing/credit_grants",
            Self::PaymentMethod => "/v1/payment_methods",
            Self::Source => "/v1/sources",
            Self::Customer => "/v1/customers",
            Self::Invoice => "/v1/invoices",
            Self::Payment => "/v1/payment_intents",
            Self::Quote => "/v1/quotes",
            Self::Schedule => "/v1/subscription_schedules",
            Self::Session => "/v1/checkout/sessions",
            Self::SetupIntent => "/v1/setup_intents",
            Self::Subscription => "/v1/subscriptions",
            Self::Transfer => "/v1/transfers",
        }
    }
}
