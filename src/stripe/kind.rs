//! The kinds of object that others link to. A link holds only an id, whose prefix tells the kind.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An account of `/v2` that acts as a customer.
    Account,
    ApplicationFee,
    Charge,
    Customer,
    Invoice,
    Payment,
    Quote,
    Schedule,
    Session,
    SetupIntent,
    Subscription,
    Transfer,
}

impl Kind {
    pub fn of(id: &str) -> Option<Self> {
        Some(match id.split_once('_')? {
            ("acct", _) => Self::Account,
            ("fee", _) => Self::ApplicationFee,
            ("ch" | "py", _) => Self::Charge,
            ("cus", _) => Self::Customer,
            ("in", _) => Self::Invoice,
            ("pi", _) => Self::Payment,
            ("qt", _) => Self::Quote,
            ("sub", rest) if rest.starts_with("sched_") => Self::Schedule,
            ("cs", _) => Self::Session,
            ("seti", _) => Self::SetupIntent,
            ("sub" | "su", _) => Self::Subscription,
            ("tr", _) => Self::Transfer,
            _ => return None,
        })
    }

    /// Where the API has objects of this kind.
    pub(super) fn collection(self) -> &'static str {
        match self {
            Self::Account => "/v2/core/accounts",
            Self::ApplicationFee => "/v1/application_fees",
            Self::Charge => "/v1/charges",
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
