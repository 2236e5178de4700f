//! The card's life from one reset to the next: its ATR, a PPS, and then T=0 or T=1.

use std::convert::Infallible;
use std::future::pending;

use secure_msg::contact::pps::{self, Pps};
use secure_msg::contact::{Convention, Parameters, Rate, Transmission};

use super::breach::Breach;
use super::chip::{Chip, Running};
use super::fault::Occasion;
use super::line::{Heard, Interruption, Line, Outcome};
use super::{t0, t1};
use crate::cards::Action;

impl Chip {
    pub(super) async fn serve(&mut self, mut line: Line<'_>) {
        let mut last = Interruption::Stopped;
        loop {
            let Err(next) = match last {
                Interruption::Disconnected => return,
                Interruption::Stopped => stand_still(&mut line).await,
                Interruption::Started => {
                    let end = Running { chip: self, line: &mut line }.run().await;
                    self.slot.cut_power();
                    end
                }
            };
            last = next;
        }
    }
}

async fn stand_still(line: &mut Line<'_>) -> Outcome<Infallible> {
    loop {
        line.listen(pending::<()>()).await?;
        if line.expects_silence() {
            line.report(Breach::CardIsNotRunning);
        }
    }
}

impl Running<'_, '_> {
    async fn run(mut self) -> Outcome<Infallible> {
        let parameters = self.answer_reset().await?;
        let mut first = Vec::new();
        self.line.read_message(&mut first, |bytes| !bytes.is_empty()).await?;
        let transmission = match first[..] {
            [pps::START] => self.select(std::mem::take(&mut first), &parameters).await?,
            _ => parameters.first,
        };
        match transmission {
            Some(Transmission::T0) => t0::serve(self, &parameters, first).await,
            Some(Transmission::T1) => t1::serve(self, &parameters, first).await,
            None => Err(self.line.stay_mute().await),
        }
    }

    async fn answer_reset(&mut self) -> Outcome<Parameters> {
        self.line.rate = Rate::default();
        let mut power_on = self.chip.slot.run_on_card(Action::PowerOn);
        let own_atr = loop {
            match self.line.listen(&mut power_on).await? {
                Heard::Other(atr) => break atr.unwrap_or_default(),
                _ => self.line.report(Breach::OutOfTurn),
            }
        };
        let atr = self.chip.interface.atr(own_atr);
        let is_inverse = atr.first() == Some(&0x3F);
        self.line.convention = if is_inverse { Convention::Inverse } else { Convention::Direct };
        self.speak(Occasion::Atr, &atr).await?;
        let Ok(Some(parameters)) = Parameters::parse(&atr) else {
            tracing::warn!("the card's own ATR is not valid, so it says nothing more");
            return Err(self.line.stay_mute().await);
        };
        if parameters.is_specific {
            self.line.rate = parameters.rate;
        }
        Ok(parameters)
    }

    /// Answers a PPS. A card does not answer a wrong one, and speaks no protocol then (9.1).
    async fn select(
        &mut self,
        mut request: Vec<u8>,
        parameters: &Parameters,
    ) -> Outcome<Option<Transmission>> {
        let judged = match self.line.read_message(&mut request, Pps::is_whole).await? {
            true => judge(&request, parameters),
            false => Err(Breach::Unfinished { clause: "9.2", count: request.len(), what: "a PPS" }),
        };
        let (pps, rate) = match judged {
            Ok(agreed) => agreed,
            Err(breach) => {
                self.line.report(breach);
                return Ok(None);
            }
        };
        self.speak(Occasion::Pps, &pps.encode()).await?;
        self.line.rate = rate;
        Ok(Transmission::from_number(pps.protocol))
    }
}

fn judge(request: &[u8], parameters: &Parameters) -> Result<(Pps, Rate), Breach> {
    if parameters.is_specific {
        return Err(Breach::PpsInSpecificMode);
    }
    let pps = Pps::parse(request).ok_or(Breach::PpsChecksum)?;
    if parameters.offers.get(usize::from(pps.protocol)) != Some(&true) {
        return Err(Breach::PpsProtocol(pps.protocol));
    }
    let code = pps.rate.unwrap_or(Rate::default().code());
    let is_offered = |rate: &Rate| {
        let limit = parameters.rate;
        rate.f() <= limit.f().max(Rate::default().f()) && rate.d() <= limit.d()
    };
    Ok((pps, Rate::from_code(code).filter(is_offered).ok_or(Breach::PpsRate(code))?))
}
