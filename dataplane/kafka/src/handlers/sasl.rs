//! SASL PLAIN, where the user is a credential's name and the password is from `tailcast certs password`.

use super::caller::Caller;
use crate::{
    code::{Code, Failure, text_of},
    messages::cluster::{SaslAuthenticateResponse, SaslHandshake, SaslHandshakeResponse},
    wire::{Segments, Writer},
};

const PLAIN: &str = "PLAIN";

#[derive(Default)]
pub enum Sasl {
    #[default]
    Idle,
    AwaitsRequest,
    /// After version 0 of the handshake, the token comes as a frame with no header.
    AwaitsBareToken,
    /// The client has been told why, and gets no second try on this connection.
    Failed(String),
}

impl Sasl {
    /// The response to a frame that is no request.
    pub fn intercept(&mut self, caller: &Caller, frame: &[u8]) -> Result<Option<Segments>, String> {
        match self {
            Self::Failed(why) => Err(why.clone()),
            Self::AwaitsBareToken => {
                self.log_in(caller, frame).map_err(|failure| failure.text)?;
                Ok(Some(Writer::new(0, false).finish()))
            }
            Self::Idle | Self::AwaitsRequest => Ok(None),
        }
    }

    pub fn handshake(
        &mut self,
        caller: &Caller,
        request: &SaslHandshake,
        version: i16,
    ) -> SaslHandshakeResponse {
        let refuse = |code: Code, text| caller.report("log in", &code.because(text));
        if caller.broker.settings.credential.is_none() {
            let text = "the node has no credential; set the client's `security.protocol` to PLAINTEXT";
            return SaslHandshakeResponse {
                code: refuse(Code::ILLEGAL_SASL_STATE, text),
                mechanisms: Vec::new(),
            };
        }
        let code = if request.mechanism == PLAIN {
            *self = if version == 0 { Self::AwaitsBareToken } else { Self::AwaitsRequest };
            Code::NONE
        } else {
            refuse(Code::UNSUPPORTED_SASL_MECHANISM, "set its `sasl.mechanism` to PLAIN")
        };
        SaslHandshakeResponse { code, mechanisms: vec![PLAIN.into()] }
    }

    pub fn authenticate(&mut self, caller: &Caller, token: &[u8]) -> SaslAuthenticateResponse {
        let result = match self {
            Self::AwaitsRequest => self.log_in(caller, token),
            _ => Err(Code::ILLEGAL_SASL_STATE.because("a handshake must come first")),
        };
        SaslAuthenticateResponse { code: Code::of(&result), message: text_of(&result), ..Default::default() }
    }

    fn log_in(&mut self, caller: &Caller, token: &[u8]) -> Result<(), Failure> {
        let token = String::from_utf8_lossy(token);
        let holder = match (&caller.broker.settings.credential, &token.split('\0').collect::<Vec<_>>()[..]) {
            (Some(credential), [acts_as, user, password]) if acts_as.is_empty() || acts_as == user => {
                credential.current().check_password(user, password)
            }
            _ => Err("the token is not one of SASL PLAIN".into()),
        };
        let entered =
            holder.inspect_err(|why| caller.deny("log in", why)).and_then(|it| caller.login.enter(it));
        *self = entered.clone().map_or_else(Self::Failed, |()| Self::Idle);
        entered
            .map_err(|why| Code::SASL_AUTHENTICATION_FAILED.because(why))
            .inspect_err(|it| _ = caller.report("log in", it))
    }
}
